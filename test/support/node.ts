import { afterAll } from "bun:test";
import { spawn, spawnSync } from "node:child_process";
import { copyFileSync, linkSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { stringify } from "yaml";
import { request } from "./http.ts";
import { until } from "./wait.ts";

export const ROOT = resolve(import.meta.dirname, "../..");
export const TARGET = process.env.EDGED_TARGET ?? "bun";

/** Runs the whole suite on that many gateway threads. */
const GATEWAY_THREADS = process.env.EDGED_THREADS && { threads: Number(process.env.EDGED_THREADS) };

const LAUNCHERS = {
  binary: [join(ROOT, "dist/edged")],
  bun: [process.execPath, join(ROOT, "src/main.ts")],
  deno: [join(ROOT, "node_modules/deno/deno"), "run", "-A", join(ROOT, "src/main.ts")],
};

export function launcher(target = TARGET) {
  return LAUNCHERS[target];
}

export function copyBinaryTo(folder) {
  const copy = join(folder, "edged");
  try {
    linkSync(LAUNCHERS.binary[0], copy);
  } catch {
    copyFileSync(LAUNCHERS.binary[0], copy);
  }
  return copy;
}

/** The binary runs from a copy, in a mount namespace where an empty folder hides the checkout. */
export function isolatedCommand(folder) {
  if (TARGET !== "binary") return launcher();
  const hide = ["unshare", "--map-root-user", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', ROOT];
  if (spawnSync(hide[0], [...hide.slice(1), "true"]).status === 0) return [...hide, copyBinaryTo(folder)];
  console.warn("This machine allows no mount namespace, so the checkout stays within the binary's reach.");
  return [copyBinaryTo(folder)];
}

/** Fills in ports that the system chooses, so that no test can collide with anything. */
export function nodeYaml(config) {
  return stringify({
    admin: { listen: "127.0.0.1:0" },
    ...config,
    listen: { http: "127.0.0.1:0", ...GATEWAY_THREADS, ...config.listen },
  });
}

export function writeFiles(folder, files) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
}

/** One site on any host, with each flare at `/<name>/*`. A flare's `module` is its bytes. */
export function siteOf(flares, site = {}) {
  const files = {};
  const entries = Object.entries(flares).map(([name, { module, ...rest }]) => {
    files[`${name}.wasm`] = module;
    return [name, { module: `${name}.wasm`, ...rest }];
  });
  const routes = entries.map(([name]) => ({ path: `/${name}/*`, flare: name }));
  return { files, site: { domains: ["*"], flares: Object.fromEntries(entries), routes, ...site } };
}

/** A real edged process. */
class Daemon {
  logs = [];
  chunks = [];
  stdout = "";
  stderr = "";

  constructor(folder, args, { env, command = launcher(), input } = {}) {
    this.folder = folder;
    const [program, ...rest] = command;
    this.process = spawn(program, [...rest, ...args], {
      cwd: folder,
      env: { ...process.env, EDGED_CONFIG: "", NO_COLOR: "1", ...env },
    });
    this.process.stdin.end(input);
    this.process.stderr.on("data", (chunk) => {
      this.stderr += chunk;
    });
    this.process.stdout.on("data", (chunk) => this.chunks.push(chunk));
    createInterface({ input: this.process.stdout }).on("line", (line) => {
      this.stdout += `${line}\n`;
      if (line.startsWith('{"time"') && line.endsWith("}")) this.logs.push(JSON.parse(line));
    });
    this.exited = new Promise((done) => this.process.on("close", (code, signal) => done(code ?? signal)));
  }

  async ready() {
    const died = this.exited.then((code) => Promise.reject(new Error(`edged exited with ${code}: ${this.stderr}`)));
    const { http, https, admin, cluster } = await Promise.race([this.logged("serving"), died]);
    return Object.assign(this, { url: http, https, admin, cluster });
  }

  /** Waits for a log line, from index `from` on, that contains or matches `pattern`. */
  logged(pattern, from = 0) {
    const matches = (line) => {
      const text = Object.values(line).join(" ");
      return typeof pattern === "string" ? text.includes(pattern) : pattern.test(text);
    };
    return until(
      () => this.logs.slice(from).find(matches),
      () => `a log line with ${pattern} in:\n${this.stdout.slice(-3000)}${this.stderr}`,
    );
  }

  request(path, options) {
    return request(this.url, path, options);
  }

  /** Calls the admin API. `input` makes it a POST of JSON. */
  api(path, input, options = {}) {
    const authorization = `Bearer ${readFileSync(join(this.folder, "data/admin.token"), "utf8").trim()}`;
    const headers = { authorization, ...options.headers };
    return request(this.admin, `/v1/${path}`, { body: input && JSON.stringify(input), ...options, headers });
  }

  /** Deploys through the API, without waiting for other members. */
  async deploy(module, target) {
    const { sha256 } = (await this.api("modules", undefined, { body: module })).json();
    const response = await this.api("flares", { sha256, ...target });
    if (response.status !== 200) throw new Error(`cannot deploy: ${response.text}`);
    return response.json();
  }

  async reload(files) {
    const from = this.logs.length;
    writeFiles(this.folder, files);
    this.process.kill("SIGHUP");
    return this.logged(/reloaded|reload failed/, from);
  }

  stop(signal = "SIGTERM") {
    this.process.kill(signal);
    return this.exited;
  }
}

/** Folders and processes for one test file, all removed when it ends. */
export function workbench() {
  const root = mkdtempSync(join(tmpdir(), "edged-test-"));
  const daemons = [];
  afterAll(async () => {
    await Promise.all(daemons.map((daemon) => daemon.stop("SIGKILL")));
    rmSync(root, { recursive: true, force: true });
  });

  const bench = {
    folder(files = {}) {
      const folder = mkdtempSync(join(root, "node-"));
      writeFiles(folder, files);
      return folder;
    },

    spawn(folder, args, options) {
      const daemon = new Daemon(folder, args, options);
      daemons.push(daemon);
      return daemon;
    },

    /** Runs a command to its end. */
    async command(folder, args, options) {
      const daemon = bench.spawn(folder, args, options);
      return { code: await daemon.exited, stdout: daemon.stdout, stderr: daemon.stderr };
    },

    start(config, files = {}, options = {}) {
      return bench.spawn(bench.folder({ ...files, "node.yaml": nodeYaml(config) }), ["run"], options).ready();
    },

    serve(flares, siteSettings = {}, config = {}) {
      const { files, site } = siteOf(flares, siteSettings);
      return bench.start({ ...config, sites: [site] }, files);
    },

    /** Starts a node again in the folder of one that has stopped. */
    restart(daemon, options) {
      return bench.spawn(daemon.folder, ["run"], options).ready();
    },
  };
  return bench;
}
