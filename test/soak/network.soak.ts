import { expect, test } from "bun:test";
import { execFileSync } from "node:child_process";
import { launcher, nodeYaml, siteOf, workbench } from "../support/node.ts";
import { probe, probeAt } from "../support/probe.ts";
import { until } from "../support/wait.ts";
import { keepDoing } from "./support.ts";

const bench = workbench();
const PHASE_MS = 12_000;
const ip = (words) => execFileSync("ip", words.split(" "));
const addressOf = (index) => `10.99.0.${index + 1}`;

/** Sets what node `index` drops of the traffic that other nodes send it. */
function drop(index, ...rules) {
  const lines = rules.map((rule) => `ip saddr != 10.99.0.254 ${rule} drop;`).join(" ");
  const input = `flush ruleset\ntable ip trial { chain in { type filter hook input priority 0; ${lines} }; }`;
  execFileSync("ip", ["netns", "exec", `n${index}`, "nft", "-f", "-"], { input });
}

test("five nodes converge exactly through partitions, loss and rolling restarts", async () => {
  for (const words of ["link add hub type bridge", "addr add 10.99.0.254/24 dev hub", "link set hub up"]) ip(words);
  const { files, site } = siteOf({ probe: probe() });
  const indices = [0, 1, 2, 3, 4];
  const options = (index) => ({ command: ["ip", "netns", "exec", `n${index}`, ...launcher()] });
  const nodes = await Array.fromAsync(indices, (index) => {
    const [space, address] = [`n${index}`, addressOf(index)];
    ip(`netns add ${space}`);
    ip(`link add v${index} master hub up type veth peer name eth0 netns ${space}`);
    for (const words of [`addr add ${address}/24 dev eth0`, "link set eth0 up", "link set lo up"])
      ip(`-n ${space} ${words}`);
    const listeners = {
      listen: { http: `${address}:80` },
      admin: { listen: `${address}:9080` },
      cluster: { listen: `${address}:7946` },
    };
    const folder = bench.folder({
      ...files,
      "node.yaml": nodeYaml({ node: { name: space }, ...listeners, sites: [site] }),
    });
    return bench.spawn(folder, ["run"], options(index)).ready();
  });
  for (const node of nodes.slice(1)) {
    expect((await node.api("join", { token: (await nodes[0].api("invitations", {})).json().token })).status).toBe(200);
  }

  let count = 0n;
  const writer = (index) =>
    keepDoing(async (turn) => {
      const [own, shared] = [`own-${index}-${count}`, `shared-${turn % 20}`];
      const contested = turn % 7 === index ? ["plasma_delete", shared] : ["plasma_set", shared, own];
      await probeAt(nodes[index], "/probe").texts([["plasma_increment", "n", 1], ["plasma_set", own, "v"], contested]);
      count++;
      await Bun.sleep(50);
    });
  const writers = indices.map(writer);
  const from = (...others) => `ip saddr { ${others.map(addressOf)} }`;
  const phases = [
    (index) => [index < 2 ? from(2, 3, 4) : from(0, 1)],
    (index) => (index === 4 ? [from(0, 1, 2, 3)] : index === 1 ? [from(0)] : []),
    () => ["numgen random mod 100 < 20"],
  ];
  for (const rulesOf of phases) {
    for (const index of indices) drop(index, ...rulesOf(index));
    await Bun.sleep(PHASE_MS);
  }
  // Still under loss.
  for (const index of indices) {
    await writers[index]();
    await nodes[index].stop(index % 2 ? "SIGKILL" : "SIGTERM");
    nodes[index] = await bench.restart(nodes[index], options(index));
    writers[index] = writer(index);
    await Bun.sleep(2000);
  }
  await Promise.all(writers.map((stop) => stop()));
  for (const index of indices) drop(index);

  const healedAt = Date.now();
  const stateOf = async (node) => {
    const guest = probeAt(node, "/probe");
    const shared = Array.from({ length: 20 }, (_, index) => ["plasma_get", `shared-${index}`]);
    const { members } = (await node.api("status")).json();
    const [total] = await guest.totals([["plasma_get", "n"]]);
    return `${total} ${members.filter(({ state }) => state === "alive").length} ${Bun.hash(`${await guest.texts([["plasma_list"], ...shared])}`)}`;
  };
  let states = new Set();
  await until(
    async () => {
      states = new Set(await Promise.all(nodes.map(stateOf)));
      return states.size === 1 && [...states][0].startsWith(`${count} 5 `);
    },
    () => `a count of ${count} on five live members, in place of ${[...states]}`,
  );
  console.log(`${count} increments, the same everywhere ${Date.now() - healedAt} ms after the network healed`);
});
