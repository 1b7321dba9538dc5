import type { JSX } from "preact";
import type { NodeStatus, Output } from "../../src/node/admin/api.ts";
import { Chart } from "../chart.tsx";
import { usePoll } from "../client.ts";
import { count, duration } from "../format.ts";
import { Page } from "../parts.tsx";

const RECENT_SECONDS = 10;

function Tile({
  label,
  value,
  detail,
  alarming,
}: {
  label: string;
  value: string;
  detail: string;
  alarming?: boolean;
}): JSX.Element {
  return (
    <section class="card tile" aria-label={label}>
      <h2>{label}</h2>
      <strong class={alarming ? "alarming" : undefined}>{value}</strong>
      <p>{detail}</p>
    </section>
  );
}

export function Overview({ status }: { status: NodeStatus }): JSX.Element {
  const samples: Output<"traffic"> = usePoll("traffic", {}, 1000).data ?? [];
  const recent = samples.slice(-RECENT_SECONDS);
  const [requests = 0, errors = 0] = (["requests", "errors"] as const).map((key) =>
    recent.reduce((sum, sample) => sum + sample[key], 0),
  );
  const slowest = recent.flatMap(({ p99_ms }) => p99_ms ?? []);
  const members = status.members.filter(({ state }) => state !== "left");
  const alive = members.filter(({ state }) => state === "alive").length;
  const times = samples.map(({ time }) => time);
  const line = (label: string, colour: string, key: keyof (typeof samples)[number]) => ({
    label,
    colour,
    values: samples.map((s) => s[key]),
  });

  return (
    <Page title="Overview" about={`Traffic on ${status.node.name} over the last five minutes.`}>
      <div class="tiles">
        <Tile
          label="Requests a second"
          value={count(requests / (recent.length || 1))}
          detail={`over ${RECENT_SECONDS} seconds`}
        />
        <Tile
          label="Latency, p99"
          value={duration(slowest.length > 0 ? Math.max(...slowest) : null)}
          detail={`the worst of ${RECENT_SECONDS} seconds`}
        />
        <Tile
          label="Errors"
          value={`${count((100 * errors) / (requests || 1))}%`}
          detail={`${count(errors)} responses with 5xx`}
          alarming={errors > 0}
        />
        <Tile
          label="Members alive"
          value={`${alive} of ${members.length}`}
          detail={`flares: ${status.flares.length}, sites: ${status.sites.length}`}
          alarming={alive < members.length}
        />
      </div>
      <div class="charts">
        <Chart
          title="Requests a second"
          times={times}
          format={count}
          lines={[line("Requests", "--accent", "requests")]}
        />
        <Chart
          title="Latency"
          times={times}
          format={duration}
          lines={[line("p99", "--violet", "p99_ms"), line("p50", "--blue", "p50_ms")]}
        />
        <Chart title="Errors a second" times={times} format={count} lines={[line("5xx", "--bad", "errors")]} />
      </div>
    </Page>
  );
}
