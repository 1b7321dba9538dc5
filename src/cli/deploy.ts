import { setTimeout as sleep } from "node:timers/promises";
import { sha256Hex } from "../base/bytes.ts";
import { OperatorError, UsageError } from "../base/errors.ts";
import { printable } from "../base/telemetry/format.ts";
import { readBoundedFile } from "../config/files.ts";
import { MAX_MODULE_BYTES } from "../guests/modules/module.ts";
import type { Output } from "../node/admin/api.ts";
import type { Change, FlareStatus } from "../node/admin/reports.ts";
import { AdminClient, type ReportOptions } from "./admin-client.ts";
import { parseDuration } from "./duration.ts";
import { flareSettings } from "./flare-flags.ts";
import { flareNameOf } from "./flare-name.ts";
import { formatTable, print, printJson, tell } from "./terminal.ts";

const FIRST_POLL_MS = 20;
const SLOWEST_POLL_MS = 500;

interface ChangeOptions extends ReportOptions {
  domain?: string;
  wait: string;
}

type DeployOptions = ChangeOptions & {
  domain: string;
  name?: string;
  route?: string[];
  origin?: string;
  sha256?: string;
};

export async function deploy(path: string, options: DeployOptions): Promise<void> {
  const settings = flareSettings({ ...options });
  const bytes = await readBoundedFile(path, MAX_MODULE_BYTES);
  const sha256 = await sha256Hex(bytes);
  if (options.sha256 !== undefined && options.sha256.toLowerCase() !== sha256) {
    throw new UsageError(`${path} has the SHA-256 ${sha256}, not the one in --sha256; check which file is meant`);
  }
  await change(options, "Deployed", async (node) => {
    await tell(`Uploading ${path} (${bytes.length} bytes, ${sha256.slice(0, 12)})`);
    await node.call("uploadModule", {}, bytes);
    const { domain, name = flareNameOf(path), route: routes, origin } = options;
    return node.call("deploy", { domain, name, sha256, routes, origin, settings });
  });
}

export function rollback(name: string, options: ChangeOptions & { to?: string }): Promise<void> {
  if (options.to !== undefined && !/^[1-9]\d{0,8}$/.test(options.to))
    throw new UsageError('--to takes a version; "edged flares" lists them');
  const version = options.to === undefined ? undefined : Number(options.to);
  return change(options, "Rolled back", (node) => node.call("rollback", { name, domain: options.domain, version }));
}

export function undeploy(name: string, options: ChangeOptions): Promise<void> {
  return change(options, "Undeployed", (node) => node.call("undeploy", { name, domain: options.domain }));
}

/** Makes a change, and waits until the live members serve it. */
async function change(
  options: ChangeOptions,
  verb: string,
  make: (node: AdminClient) => Promise<Change>,
): Promise<void> {
  const waitMs = parseDuration(options.wait, "--wait");
  const node = await AdminClient.find(options);
  const made = await make(node);
  await tell(
    `${verb} ${made.name} on ${made.domain}${made.version === null ? "" : `, now at version ${made.version}`}.`,
  );
  for (const note of made.notes) await tell(`edged: warning: ${printable(note)}`);

  const members = await watch(node, made, waitMs);
  for (const { member, state, serving, notes } of members) {
    const news = notes.filter((note) => !made.notes.includes(note));
    const standing = serving ? [] : [state === "alive" ? "lags" : `is ${state}, and will catch up when it is back`];
    if (standing.length + news.length > 0) await tell(printable(`  ${member}: ${[...standing, ...news].join("; ")}`));
  }
  if (options.json) await printJson({ ...made, members });
  const lagging = members.filter(({ state, serving }) => state === "alive" && !serving).map(({ member }) => member);
  if (lagging.length > 0 && waitMs > 0) {
    throw new OperatorError(`the change stands, but has not reached ${lagging.join(", ")} within ${options.wait}`);
  }
}

async function watch(node: AdminClient, { key, revision }: Change, waitMs: number): Promise<Output<"rollout">> {
  const giveUpAt = performance.now() + waitMs;
  let shown = "";
  for (let pollMs = FIRST_POLL_MS; ; pollMs = Math.min(SLOWEST_POLL_MS, pollMs * 1.3)) {
    const members = await node.call("rollout", { key, revision });
    if (members.some(({ replaced }) => replaced))
      throw new OperatorError('a later change to the flare has replaced this one; "edged flares" shows what stands');
    const live = members.filter(({ state }) => state === "alive");
    const done = live.filter(({ serving }) => serving).length;
    const progress = `In effect on ${done} of ${live.length} live member${live.length === 1 ? "" : "s"}`;
    if (progress !== shown) await tell(progress);
    shown = progress;
    if (done === live.length || performance.now() >= giveUpAt) return members;
    await sleep(pollMs);
  }
}

export function flareTable(flares: readonly FlareStatus[]): string {
  const rows = flares.map((flare) => [
    ...[
      flare.name,
      flare.site,
      flare.routes.join(" ") || "-",
      flare.source === "file" ? "node.yaml" : (flare.version ?? "-"),
    ],
    ...[flare.versions.map(({ number }) => number).join(" ") || "-", flare.sha256?.slice(0, 12) ?? "-"],
    ...[flare.running ? "running" : "idle", flare.invocations, flare.failures],
  ]);
  const heading = ["FLARE", "SITE", "ROUTES", "VERSION", "KEPT", "SHA-256", "WORKER", "CALLS", "FAILED"];
  const notes = flares.flatMap(({ name, domain, notes }) =>
    notes.map((note) => printable(`${name} on ${domain}: ${note}`)),
  );
  return [formatTable([heading, ...rows]), ...notes].join("\n");
}

export async function flares(options: ReportOptions): Promise<void> {
  const list = await (await AdminClient.find(options)).call("flares", {});
  if (options.json) return printJson(list);
  return list.length > 0 ? print(flareTable(list)) : tell('There are no flares. "edged deploy" adds one.');
}
