import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { exampleHost } from "../../src/base/http/authority.ts";
import { changesBetween, type Message, type Stop } from "../../src/base/http/request-trace.ts";
import { printable } from "../../src/base/telemetry/format.ts";
import type { NodeStatus, Output } from "../../src/node/admin/api.ts";
import { call, useAction } from "../client.ts";
import { Badge, Field, Notice, Page, type Tone, textOf } from "../parts.tsx";

const METHODS = ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"];

function toneOf({ line }: Message): Tone {
  return Number(line) >= 500 ? "bad" : Number(line) >= 400 ? "warn" : "good";
}

function headersOf(text: string): [string, string][] {
  return text
    .split("\n")
    .filter((line) => line.trim())
    .map((line) => {
      const [, name, value = ""] = /^\s*([^:]+?)\s*:\s*(.*?)\s*$/.exec(line) ?? [];
      if (name === undefined) throw new Error("Write each header as Name: value, on a line of its own.");
      return [name, value];
    });
}

function Lines({ title, lines }: { title: string; lines: string[] }): JSX.Element | null {
  if (lines.length === 0) return null;
  const classOf = (line: string): string | undefined =>
    title.startsWith("Changed") ? (line[0] === "+" ? "added" : "removed") : undefined;
  return (
    <div>
      <h3>{title}</h3>
      <pre>
        {lines.map((line, index) => (
          <div key={index} class={classOf(line)}>
            {line.split("\n").map(printable).join("\n") || " "}
          </div>
        ))}
      </pre>
    </div>
  );
}

function linesOf({ line, headers, body }: Message): string[] {
  return [line, ...headers.map((pair) => pair.join(": ")), ...(body ? ["", body] : [])];
}

function StopCard({ stop }: { stop: Stop }): JSX.Element {
  const { kind, name, ms, request, forwarded, received, response, error, logs, hooks } = stop;
  return (
    <section class="card stop" aria-label={`${kind} ${name}`}>
      <header>
        <Badge tone="plain">{kind}</Badge> <b>{name}</b>
        <span class="muted">
          {forwarded ? "passed it on" : "answered"}, {ms.toFixed(2)} ms
        </span>
        {response && <Badge tone={toneOf(response)}>{response.line}</Badge>}
      </header>
      <Notice tone="bad">{error}</Notice>
      <Lines title="Changed the request" lines={forwarded ? changesBetween(request, forwarded) : []} />
      <Lines title="Changed the response" lines={received && response ? changesBetween(received, response) : []} />
      <Lines title="Hooks" lines={hooks.map((hook) => `${hook.name} → ${hook.returned ?? "–"}`)} />
      <Lines title="Log" lines={logs.map(({ level, message }) => `${level}  ${message}`)} />
    </section>
  );
}

export function Try({ status: { sites } }: { status: NodeStatus }): JSX.Element {
  const [result, setResult] = useState<Output<"tryRequest">>();
  const action = useAction();
  const domain = exampleHost(sites[0]?.domains[0]);
  const send = (event: SubmitEvent): void => {
    event.preventDefault();
    const form = new FormData(event.currentTarget as HTMLFormElement);
    action.run(async () => {
      const [method, url, headers] = [textOf(form, "method"), textOf(form, "url"), headersOf(textOf(form, "headers"))];
      setResult(await call("tryRequest", { method, url, headers, body: String(form.get("body")) }));
    });
  };
  return (
    <Page title="Try a request" about="This node serves it for real: guests write to their stores, and origins get it.">
      <form class="card try" onSubmit={send}>
        <div class="toolbar">
          <select name="method" aria-label="Method">
            {METHODS.map((method) => (
              <option key={method}>{method}</option>
            ))}
          </select>
          <input name="url" type="url" aria-label="URL" defaultValue={`http://${domain}/`} required />
          <button type="submit" class="primary" disabled={action.busy}>
            Send
          </button>
        </div>
        <Field label="Headers">
          <textarea name="headers" rows={3} placeholder="Name: value" />
        </Field>
        <Field label="Body">
          <textarea name="body" rows={3} />
        </Field>
      </form>
      <Notice tone="bad">{action.error}</Notice>
      {result?.stops.map((stop, index) => (
        <StopCard key={index} stop={stop} />
      ))}
      {result && (
        <section class="card stop" aria-label="Response">
          <header>
            <b>Response</b>
            <span class="muted">
              site {result.site ?? "–"}, route {result.route ?? "–"}, {result.ms.toFixed(2)} ms
            </span>
            <Badge tone={toneOf(result.response)}>{result.response.line}</Badge>
          </header>
          <Lines title="As the client gets it" lines={linesOf(result.response)} />
        </section>
      )}
    </Page>
  );
}
