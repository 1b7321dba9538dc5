/** Starts and measures the processes of a benchmark. Everything listens on loopback. */
import { type ChildProcess, execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { stringify } from "yaml";

export const ROOT: string = resolve(import.meta.dirname, "../..");
/** `EDGED_BINARY` names another build, to compare it with this one. */
export const EDGED: string = process.env.EDGED_BINARY ?? join(ROOT, "dist/edged");
const CLOCK_TICK_MS = 10;

/** A row of a report: what was measured, and the figure. */
export type Row = [what: string, figure: string];

const scratch = mkdtempSync(join(tmpdir(), "edged-bench-"));
const children = new Set<ChildProcess>();
process.on("exit", () => {
  for (const child of children) child.kill("SIGKILL");
  rmSync(scratch, { recursive: true, force: true });
});

export function folderWith(files: Record<string, string | Uint8Array>): string {
  const folder = mkdtempSync(join(scratch, "run-"));
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);
  return folder;
}

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await new Promise((done) => server.close(done));
  return port;
}

export async function waitFor(what: string, isDone: () => Promise<unknown>, intervalMs = 10): Promise<void> {
  const giveUpAt = Date.now() + 120_000;
  while (!(await isDone().catch(() => false))) {
    if (Date.now() > giveUpAt) throw new Error(`gave up waiting for ${what}`);
    await Bun.sleep(intervalMs);
  }
}

export class Server implements AsyncDisposable {
  /** From its start to its first response. */
  startMs = 0;
  /** Where it serves TLS, if it does. */
  secureUrl = "";
  private readonly exited: Promise<unknown>;

  private constructor(
    private readonly child: ChildProcess,
    readonly url: string,
    readonly folder: string,
  ) {
    this.exited = once(child, "exit").then(() => children.delete(child));
    children.add(child);
  }

  /** Settles once `port` answers HTTP. */
  static async start(
    [program, ...rest]: [string, ...string[]],
    folder: string,
    port: number,
    securePort?: number,
  ): Promise<Server> {
    const startedAt = performance.now();
    const child = spawn(program, rest, {
      cwd: folder,
      env: { ...process.env, XDG_CONFIG_HOME: folder, XDG_DATA_HOME: folder },
      stdio: ["ignore", "ignore", "inherit"],
    });
    const server = new Server(child, `http://127.0.0.1:${port}`, folder);
    await waitFor(program, async () => (await fetch(server.url)).arrayBuffer(), 1);
    if (securePort) server.secureUrl = `https://localhost:${securePort}`;
    server.startMs = performance.now() - startedAt;
    return server;
  }

  /** `dist/edged` in its default configuration but for `config`. */
  static async edged(config: object, files: Record<string, Uint8Array> = {}, secure = false): Promise<Server> {
    const [port, securePort] = [await freePort(), secure ? await freePort() : undefined];
    const addresses = {
      listen: {
        ...(config as { listen?: object }).listen,
        http: `127.0.0.1:${port}`,
        https: securePort && `127.0.0.1:${securePort}`,
      },
      admin: { listen: `127.0.0.1:${await freePort()}` },
    };
    const folder = folderWith({ ...files, "node.yaml": stringify({ ...config, ...addresses }) });
    return Server.start([EDGED, "run"], folder, port, securePort);
  }

  /** Runs a command of edged against this node, and returns what it prints. */
  async command(...commandLine: string[]): Promise<string> {
    return (await promisify(execFile)(EDGED, commandLine, { cwd: this.folder })).stdout.trim();
  }

  get pid(): number {
    return this.child.pid as number;
  }

  /** `VmRSS` is the resident memory now, and `VmHWM` its peak. */
  memoryMb(field: "VmRSS" | "VmHWM"): number {
    const status = readFileSync(`/proc/${this.child.pid}/status`, "utf8");
    return (Number(new RegExp(`${field}:\\s*(\\d+)`).exec(status)?.[1]) * 1024) / 1e6;
  }

  cpuMs(): number {
    const fields = readFileSync(`/proc/${this.child.pid}/stat`, "utf8").split(") ")[1]?.split(" ") ?? [];
    return (Number(fields[11]) + Number(fields[12])) * CLOCK_TICK_MS;
  }

  /** The time that each thread has run so far, by its ID. The first thread has that of the process. */
  threadCpuUs(): Map<number, number> {
    const tasks = `/proc/${this.pid}/task`;
    return new Map(
      readdirSync(tasks).flatMap((id) => {
        try {
          return [[Number(id), Number.parseInt(readFileSync(`${tasks}/${id}/schedstat`, "utf8"), 10) / 1000] as const];
        } catch {
          return []; // The thread has just ended.
        }
      }),
    );
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.child.kill("SIGKILL");
    await this.exited;
  }
}

export function percentile(values: readonly number[], fraction: number): number {
  return values.toSorted((a, b) => a - b)[Math.ceil(fraction * values.length) - 1] ?? Number.NaN;
}

export function median(values: readonly number[]): number {
  return percentile(values, 0.5);
}

export async function timed(action: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await action();
  return performance.now() - start;
}

/** A figure from a wrong response is worthless, so the benchmark ends. */
export function ensure(actual: unknown, expected: unknown): void {
  if (actual !== expected) throw new Error(`expected ${JSON.stringify(expected)}, got ${JSON.stringify(actual)}`);
}
