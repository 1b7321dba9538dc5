import type { ComponentChildren, JSX } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { useAction } from "./client.ts";

interface Parent {
  children: ComponentChildren;
}

export type Tone = "good" | "warn" | "bad" | "plain";

export function Logo(): JSX.Element {
  return (
    <div class="logo">
      <svg viewBox="0 0 24 24" aria-hidden="true">
        <path d="M12 1l10 5.5v11L12 23 2 17.5v-11z" />
        <path class="spark" d="M13.2 6L8 13h3.3l-.5 5 5.2-7h-3.3z" />
      </svg>
      edged
    </div>
  );
}

export function Page({
  title,
  about,
  actions,
  children,
}: Parent & { title: string; about: string; actions?: ComponentChildren }): JSX.Element {
  return (
    <>
      <header class="page">
        <div>
          <h1>{title}</h1>
          <p>{about}</p>
        </div>
        {actions}
      </header>
      {children}
    </>
  );
}

export function Badge({ tone, children }: Parent & { tone: Tone }): JSX.Element {
  return <span class={`badge ${tone}`}>{children}</span>;
}

export function Notice({ tone, children }: Parent & { tone: Tone }): JSX.Element | null {
  return children ? (
    <div class={`notice ${tone}`} role={tone === "bad" ? "alert" : "status"}>
      {children}
    </div>
  ) : null;
}

/** A heading that starts with `#` is over numbers. */
export function Table({
  headings,
  empty,
  children,
}: {
  headings: string[];
  empty: string;
  children: JSX.Element[];
}): JSX.Element {
  if (children.length === 0) return <p class="empty">{empty}</p>;
  return (
    <div class="scroll">
      <table>
        <thead>
          <tr>
            {headings.map((heading) => (
              <th key={heading} class={heading.startsWith("#") ? "number" : undefined}>
                {heading.replace("#", "")}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>{children}</tbody>
      </table>
    </div>
  );
}

export function Field({ label, children }: Parent & { label: string }): JSX.Element {
  return (
    // biome-ignore lint/a11y/noLabelWithoutControl: the control is the child
    <label class="field">
      <span>{label}</span>
      {children}
    </label>
  );
}

interface DialogProps extends Parent {
  title: string;
  /** The word on its button. */
  verb: string;
  danger?: boolean;
  onSubmit(form: FormData): Promise<unknown>;
  onClose(): void;
}

export function FormDialog({ title, verb, danger, onSubmit, onClose, children }: DialogProps): JSX.Element {
  const action = useAction();
  const dialog = useRef<HTMLDialogElement>(null);
  useEffect(() => dialog.current?.showModal(), []);
  const submit = (event: SubmitEvent): void => {
    event.preventDefault();
    const form = new FormData(event.currentTarget as HTMLFormElement);
    action.run(() => onSubmit(form).then(onClose));
  };
  return (
    <dialog ref={dialog} onClose={onClose} aria-label={title}>
      <form onSubmit={submit}>
        <h2>{title}</h2>
        {children}
        <Notice tone="bad">{action.error}</Notice>
        <footer>
          <button type="button" onClick={onClose}>
            Cancel
          </button>
          <button type="submit" class={danger ? "danger" : "primary"} disabled={action.busy}>
            {verb}
          </button>
        </footer>
      </form>
    </dialog>
  );
}

export function textOf(form: FormData, name: string): string {
  return String(form.get(name) ?? "").trim();
}
