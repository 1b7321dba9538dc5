import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { NodeStatus } from "../../src/node/admin/api.ts";
import { call, useAction } from "../client.ts";
import { Badge, Notice, Page, Table } from "../parts.tsx";

const TONES = { alive: "good", suspect: "warn", dead: "bad", left: "plain" } as const;

export function Members({ status: { members, node } }: { status: NodeStatus }): JSX.Element {
  const [token, setToken] = useState<string>();
  const action = useAction();
  const invite = (): void => action.run(async () => setToken((await call("invite", {})).token));
  const button = (
    <button type="button" class="primary" onClick={invite} disabled={action.busy}>
      Invite a node
    </button>
  );
  return (
    <Page title="Members" about={`The fleet as ${node.name} sees it.`} actions={button}>
      <Notice tone="bad">{action.error}</Notice>
      {token && (
        <Notice tone="plain">
          Run this on the new node within an hour. It works once.
          <pre>edged join {token}</pre>
        </Notice>
      )}
      <section class="card">
        <Table headings={["Name", "State", "Address", "ID"]} empty="">
          {members.map(({ name, state, address, id }) => (
            <tr key={id ?? name}>
              <td>
                <b>{name}</b> {name === node.name && <span class="muted">this node</span>}
              </td>
              <td>
                <Badge tone={TONES[state]}>{state}</Badge>
              </td>
              <td class="mono">{address ?? "–"}</td>
              <td class="mono muted">{id ?? "–"}</td>
            </tr>
          ))}
        </Table>
      </section>
    </Page>
  );
}
