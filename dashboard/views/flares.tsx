import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { NodeStatus } from "../../src/node/admin/api.ts";
import type { Change, FlareStatus } from "../../src/node/admin/reports.ts";
import { call, usePoll } from "../client.ts";
import { bytes, count, fromNow } from "../format.ts";
import { Badge, FormDialog, Notice, Page, Table } from "../parts.tsx";
import { DeployDialog } from "./deploy-dialog.tsx";

type Intent =
  | { kind: "deploy"; flare?: FlareStatus }
  | { kind: "undeploy"; flare: FlareStatus }
  | { kind: "rollback"; flare: FlareStatus; version: number };

function Rollout({ change: { name, version, key, revision, notes } }: { change: Change }): JSX.Element {
  const members = usePoll("rollout", { key, revision }, 1000).data ?? [];
  const behind = members
    .filter(({ serving }) => !serving)
    .map(({ member, state }) => (state === "alive" ? member : `${member} (${state})`));
  const what = version === null ? `The removal of ${name}` : `Version ${version} of ${name}`;
  return (
    <Notice tone={behind.length > 0 || notes.length > 0 ? "warn" : "good"}>
      {what} is in effect on {members.length - behind.length} of {members.length} members.
      {behind.length > 0 && ` Waiting for ${behind.join(", ")}.`} {notes.join("; ")}
    </Notice>
  );
}

function FlareCard({ flare, intend }: { flare: FlareStatus; intend(intent: Intent): void }): JSX.Element {
  const { name, domain, routes, source, running, invocations, failures, connections, versions, notes } = flare;
  const figures = { calls: invocations, failed: failures, queued: flare.queued, WebSockets: connections };
  return (
    <section class="card flare" aria-label={name}>
      <header>
        <div class="title">
          <h2>
            {name}{" "}
            <Badge tone={running ? "good" : "plain"}>
              {flare.sha256 === null ? "not served" : running ? "running" : "idle"}
            </Badge>
            {source === "file" && <Badge tone="plain">node.yaml</Badge>}
          </h2>
          <p>
            {domain}{" "}
            {routes.map((route) => (
              <code key={route}>{route}</code>
            ))}
          </p>
        </div>
        <dl>
          {Object.entries(figures).map(([label, value]) => (
            <div key={label}>
              <dt>{label}</dt>
              <dd class={label === "failed" && value > 0 ? "alarming" : undefined}>{count(value)}</dd>
            </div>
          ))}
        </dl>
        <div class="actions">
          {source === "deployed" && (
            <>
              <button type="button" onClick={() => intend({ kind: "deploy", flare })}>
                New version
              </button>
              <button type="button" onClick={() => intend({ kind: "undeploy", flare })}>
                Undeploy
              </button>
            </>
          )}
        </div>
      </header>
      <Notice tone="warn">{notes.join("; ")}</Notice>
      {versions.length > 0 && (
        <Table headings={["Version", "SHA-256", "#Size", "Deployed", "Through", ""]} empty="">
          {versions.toReversed().map(({ number, sha256, bytes: size, deployed, by }) => (
            <tr key={number}>
              <td>v{number}</td>
              <td class="mono" title={sha256}>
                {sha256.slice(0, 12)}
              </td>
              <td class="number">{bytes(size)}</td>
              <td title={deployed}>{fromNow(deployed)}</td>
              <td>{by}</td>
              <td class="number">
                {number === flare.version ? (
                  <Badge tone="good">serving</Badge>
                ) : (
                  <button
                    type="button"
                    class="link"
                    onClick={() => intend({ kind: "rollback", flare, version: number })}
                  >
                    {number < (flare.version ?? 0) ? "Roll back" : "Switch"} to v{number}
                  </button>
                )}
              </td>
            </tr>
          ))}
        </Table>
      )}
    </section>
  );
}

export function Flares({ status, refresh }: { status: NodeStatus; refresh(): void }): JSX.Element {
  const [intent, setIntent] = useState<Intent>();
  const [change, setChange] = useState<Change>();
  const close = (): void => setIntent(undefined);
  const changed = (made: Change): void => {
    setChange(made);
    refresh();
  };
  const target = { name: intent?.flare?.name ?? "", domain: intent?.flare?.domain };
  const deployButton = (
    <button type="button" class="primary" onClick={() => setIntent({ kind: "deploy" })}>
      Deploy a flare
    </button>
  );

  return (
    <Page
      title="Flares"
      about="A change made here reaches every member of the fleet. The counts are this node's."
      actions={deployButton}
    >
      {change && <Rollout change={change} />}
      {status.flares.map((flare) => (
        <FlareCard key={`${flare.source}/${flare.domain}/${flare.name}`} flare={flare} intend={setIntent} />
      ))}
      {status.flares.length === 0 && <p class="card empty">There are no flares yet.</p>}

      {intent?.kind === "deploy" && (
        <DeployDialog sites={status.sites} flare={intent.flare} onDeployed={changed} onClose={close} />
      )}
      {intent?.kind === "rollback" && (
        <FormDialog
          title={`Serve v${intent.version} of ${target.name}?`}
          verb="Confirm"
          onClose={close}
          onSubmit={() => call("rollback", { ...target, version: intent.version }).then(changed)}
        >
          <p>Every member switches to that version, with the routes and grants that it had.</p>
        </FormDialog>
      )}
      {intent?.kind === "undeploy" && (
        <FormDialog
          title={`Undeploy ${target.name}?`}
          verb="Confirm"
          danger
          onClose={close}
          onSubmit={() => call("undeploy", target).then(changed)}
        >
          <p>It is removed from every member, with all its versions. The site's stores and secrets stay.</p>
        </FormDialog>
      )}
    </Page>
  );
}
