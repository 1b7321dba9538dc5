import { watchFile } from "node:fs";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { UsageError } from "../base/errors.ts";
import { LogOutput } from "../base/telemetry/log-output.ts";
import { type Config, findConfig, loadConfig, userComponentCache, validateConfig } from "../config/load.ts";
import { Problems } from "../config/problems.ts";
import { EdgeNode } from "../node/node.ts";
import { makePlan } from "../node/serving/planner.ts";
import { flareNameOf } from "./flare-name.ts";

const WATCH_INTERVAL_MS = 200;

interface RunOptions {
  config?: string;
  listen?: string;
  origin?: string;
  dataDir?: string;
}

export async function run(module: string | undefined, options: RunOptions): Promise<void> {
  if (module === undefined) {
    if (options.listen ?? options.origin ?? options.dataDir) {
      throw new UsageError("--listen, --origin and --data-dir go with a module; otherwise set them in node.yaml");
    }
    const path = findConfig(options.config);
    return serve(() => loadConfig(path));
  }
  if (/\.ya?ml$/.test(module)) throw new UsageError(`to run a configuration, use: edged run --config ${module}`);
  if (options.config !== undefined) throw new UsageError("give either a module or --config, not both");

  const dataDir = options.dataDir ?? (await mkdtemp(join(tmpdir(), "edged-")));
  try {
    await serve(
      async () => ({ ...standaloneConfig(module, { ...options, dataDir }), componentCache: userComponentCache() }),
      module,
    );
  } finally {
    if (options.dataDir === undefined) await rm(dataDir, { recursive: true, force: true });
  }
}

function standaloneConfig(module: string, { listen, origin, dataDir }: RunOptions): Config {
  const name = flareNameOf(module);
  const flare = {
    module,
    writes_spark_kv: true,
    writes_plasma_kv: true,
    requires_body: true,
  };
  const site = { domains: ["*"], origin, flares: { [name]: flare }, routes: [{ path: "/*", flare: name }] };
  const file = { node: { data_dir: dataDir }, listen: { http: listen }, admin: { listen: ":0" }, sites: [site] };
  const flags: Record<string, string> = { http: "--listen", origin: "--origin", data_dir: "--data-dir" };
  return validateConfig(file, process.cwd(), new Problems((path) => flags[String(path.at(-1))]));
}

/** Runs a node until it is told to stop. SIGHUP, or a change to `watched`, reloads it. */
async function serve(readConfig: () => Promise<Config>, watched?: string): Promise<void> {
  const stopSignal = new Promise<string>((resolve) => {
    for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => resolve(signal));
  });
  const started = Promise.withResolvers<EdgeNode>();
  // The node logs the outcome.
  const requestReload = (): void => void started.promise.then((node) => node.reload()).catch(() => undefined);
  process.on("SIGHUP", requestReload);
  if (watched !== undefined) watchFile(watched, { interval: WATCH_INTERVAL_MS }, requestReload);

  const output = new LogOutput();
  const node = new EdgeNode(
    await makePlan(await readConfig()),
    { readConfig, standalone: watched !== undefined },
    output,
  );
  try {
    await node.start();
    started.resolve(node);
    node.log.info("stopping", { signal: await stopSignal });
  } finally {
    await node.stop();
    await output.flush();
  }
}
