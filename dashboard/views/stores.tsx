import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { printable } from "../../src/base/telemetry/format.ts";
import type { NodeStatus } from "../../src/node/admin/api.ts";
import type { Entry } from "../../src/node/admin/reports.ts";
import { call, useAction, usePoll } from "../client.ts";
import { bytes, fromNow } from "../format.ts";
import { Badge, Field, FormDialog, Notice, Page, Table, textOf } from "../parts.tsx";

const PAGE = "50";

interface Place {
  store: "spark" | "plasma";
  domain: string;
}

/** The value as text, or undefined if it is not. A preview may end inside a character. */
function textValue({ base64, counter, bytes: length }: Entry): string | undefined {
  const content = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
  try {
    return (
      counter ??
      new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(content, { stream: content.length < length })
    );
  } catch {
    return undefined;
  }
}

function hexValue({ base64 }: Entry): string {
  return Array.from(atob(base64), (byte) => byte.charCodeAt(0).toString(16).padStart(2, "0")).join(" ");
}

function EditDialog({
  place,
  entry,
  onClose,
}: {
  place: Place;
  entry: Entry | undefined;
  onClose(): void;
}): JSX.Element {
  const text = entry ? textValue(entry) : "";
  const secondsLeft = entry?.expires ? Math.max(1, Math.ceil((Date.parse(entry.expires) - Date.now()) / 1000)) : "";
  // A text area would turn anything else into other bytes.
  const editable = text !== undefined && entry?.counter == null && !text.includes("\r");
  const save = (form: FormData): Promise<unknown> =>
    call(
      "setValue",
      { ...place, key: textOf(form, "key"), ttl: textOf(form, "ttl") || "0" },
      String(form.get("value")).replaceAll("\r\n", "\n"),
    );
  return (
    <FormDialog
      title={entry?.key ?? `New ${place.store} key`}
      verb={editable ? "Save" : "Close"}
      onSubmit={editable ? save : async () => undefined}
      onClose={onClose}
    >
      <Field label="Key">
        <input name="key" defaultValue={entry?.key} readOnly={Boolean(entry)} required />
      </Field>
      <Field label={text === undefined ? "Value, in hexadecimal" : "Value"}>
        <textarea name="value" rows={8} readOnly={!editable} defaultValue={text ?? (entry && hexValue(entry))} />
      </Field>
      {place.store === "spark" && editable && (
        <Field label="Seconds until it expires (empty: never)">
          <input name="ttl" type="number" min="1" defaultValue={String(secondsLeft)} />
        </Field>
      )}
    </FormDialog>
  );
}

function Keys({ place, prefix }: { place: Place; prefix: string }): JSX.Element {
  /** Where each page that has been visited starts. */
  const [pages, setPages] = useState([""]);
  const [dialog, setDialog] = useState<{ edit?: Entry; remove?: string }>();
  const { data, error, refresh } = usePoll("keys", { ...place, prefix, from: pages.at(-1), limit: PAGE }, 2000);
  const action = useAction();
  const show = (key: string): void =>
    action.run(async () => setDialog({ edit: await call("getValue", { ...place, key }) }));
  const close = (): void => {
    setDialog(undefined);
    refresh();
  };
  return (
    <>
      <Notice tone="bad">{error ?? action.error}</Notice>
      <section class="card">
        <Table
          headings={["Key", "Value", "#Size", "Expires", ""]}
          empty={data ? "There are no keys here." : "Loading…"}
        >
          {(data?.entries ?? []).map((entry) => (
            <tr key={entry.key}>
              <td>
                <button type="button" class="link mono" onClick={() => show(entry.key)}>
                  {entry.key}
                </button>
              </td>
              <td class="mono preview">
                {printable(textValue(entry) ?? hexValue(entry))}{" "}
                {entry.counter !== null && <Badge tone="plain">counter</Badge>}
              </td>
              <td class="number">{bytes(entry.bytes)}</td>
              <td title={entry.expires ?? undefined}>{entry.expires ? fromNow(entry.expires) : "never"}</td>
              <td class="number">
                <button type="button" class="link" onClick={() => setDialog({ remove: entry.key })}>
                  Delete
                </button>
              </td>
            </tr>
          ))}
        </Table>
        <footer>
          <span class="muted">{data && `${bytes(data.used_bytes)} of ${bytes(data.quota_bytes)} used`}</span>
          <button type="button" disabled={pages.length === 1} onClick={() => setPages(pages.slice(0, -1))}>
            Previous
          </button>
          <button type="button" disabled={!data?.next} onClick={() => setPages([...pages, data?.next ?? ""])}>
            Next
          </button>
          <button type="button" class="primary" onClick={() => setDialog({})}>
            New key
          </button>
        </footer>
      </section>
      {dialog && dialog.remove === undefined && <EditDialog place={place} entry={dialog.edit} onClose={close} />}
      {dialog?.remove !== undefined && (
        <FormDialog
          title={`Delete ${dialog.remove}?`}
          verb="Confirm"
          danger
          onClose={close}
          onSubmit={() => call("deleteValue", { ...place, key: dialog.remove ?? "" })}
        >
          <p>{place.store === "plasma" ? "It is deleted on every member." : "It is deleted on this node."}</p>
        </FormDialog>
      )}
    </>
  );
}

export function Stores({ status: { sites } }: { status: NodeStatus }): JSX.Element {
  const [store, setStore] = useState<Place["store"]>("spark");
  const [chosen, setChosen] = useState<string>();
  const [prefix, setPrefix] = useState("");
  const domain = chosen ?? sites[0]?.domains[0];
  return (
    <Page title="Stores" about="spark is this node's own. plasma is shared by the fleet.">
      <div class="toolbar">
        <div class="segments">
          {(["spark", "plasma"] as const).map((name) => (
            <button key={name} type="button" aria-pressed={name === store} onClick={() => setStore(name)}>
              {name}
            </button>
          ))}
        </div>
        <select aria-label="Site" value={domain} onChange={(event) => setChosen(event.currentTarget.value)}>
          {sites.map(({ name, domains }) => (
            <option key={name} value={domains[0]}>
              {name}
            </option>
          ))}
        </select>
        <input
          type="search"
          aria-label="Prefix"
          placeholder="Keys that start with…"
          value={prefix}
          onInput={(event) => setPrefix(event.currentTarget.value)}
        />
      </div>
      {domain === undefined ? (
        <p class="card empty">There are no sites yet.</p>
      ) : (
        <Keys key={`${store}/${domain}/${prefix}`} place={{ store, domain }} prefix={prefix} />
      )}
    </Page>
  );
}
