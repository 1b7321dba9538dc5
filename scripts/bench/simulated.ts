/** Fleets too large to run for real, by the simulation. Its bytes are messages alone, without libp2p's framing. */
import { Simulation } from "../simulation/fleet.ts";
import type { Row } from "./harness.ts";

const IDLE_SECONDS = 10;

async function measure(size: number): Promise<Row> {
  await using simulation = await Simulation.ofSize(size);
  const { world, nodes } = simulation;
  await world.run(20_000);
  const perNode = async (action: () => Promise<unknown>): Promise<number> => (await simulation.traffic(action)) / size;
  const idle = (await perNode(() => world.run(IDLE_SECONDS * 1000))) / IDLE_SECONDS;

  let hops = 0;
  const write = await perNode(async () => {
    nodes[0]?.write({ n: { add: 1n } });
    // Each hop takes one simulated millisecond.
    hops = await world.until(() => nodes.every((node) => node.read("n") === 1n), 1000, 1);
  });
  const failure = await perNode(async () => {
    nodes[0]?.kill(true);
    await world.run(IDLE_SECONDS * 1000);
  });
  const figures = [
    `${idle.toFixed(0)} bytes/s idle`,
    `${write.toFixed(0)} bytes and ${hops} hops for a write`,
    `${((failure - idle * IDLE_SECONDS) / 1000).toFixed(0)} KB when a node dies`,
  ];
  return [`Each of ${size} nodes sends`, figures.join("; ")];
}

export async function simulated(): Promise<Row[]> {
  return [await measure(20), await measure(50), await measure(150)];
}
