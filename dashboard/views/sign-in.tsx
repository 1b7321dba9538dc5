import type { JSX } from "preact";
import { type Action, signInWithToken } from "../client.ts";
import { Field, Logo, Notice, textOf } from "../parts.tsx";

export function SignIn({ action }: { action: Action }): JSX.Element {
  const submit = (event: SubmitEvent): void => {
    event.preventDefault();
    const token = textOf(new FormData(event.currentTarget as HTMLFormElement), "token");
    action.run(() => signInWithToken(token));
  };
  return (
    <form class="card sign-in" onSubmit={submit}>
      <Logo />
      <p>
        Run <code>edged dashboard</code> for a link that signs you in, or paste <code>admin.token</code> from the node's
        data directory.
      </p>
      <Field label="Admin token">
        <input name="token" type="password" autocomplete="off" required />
      </Field>
      <Notice tone="bad">{action.error}</Notice>
      <button type="submit" class="primary" disabled={action.busy}>
        Sign in
      </button>
    </form>
  );
}
