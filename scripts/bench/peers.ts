/** The servers that edged is measured beside, each in its fastest honest set-up. */
import { execFileSync } from "node:child_process";
import { mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { folderWith, freePort, ROOT, Server } from "./harness.ts";

const SHIM = readFileSync(join(import.meta.dirname, "workerd-shim.js"), "utf8");
const COUNTER = `export class Counter {
    constructor({ storage }) { this.kv = storage.kv; }
    fetch() {
      const visits = (this.kv.get("visits") ?? 0) + 1;
      this.kv.put("visits", visits);
      return Response.json({ visits });
    }
  }
  let id;
  export default { fetch: (request, env) => env.COUNTER.get((id ??= env.COUNTER.idFromName("one"))).fetch(request) };`;

async function runWorkerd(files: Record<string, string | Uint8Array>, worker: string): Promise<Server> {
  const port = await freePort();
  const folder = folderWith({
    ...files,
    "config.capnp": `using Workerd = import "/workerd/workerd.capnp";
      const config :Workerd.Config = (
        services = [(name = "main", worker = (compatibilityDate = "2026-01-01", ${worker})),
          (name = "disk", disk = (path = "disk", writable = true))],
        sockets = [(name = "http", address = "127.0.0.1:${port}", http = (), service = "main")]);`,
  });
  mkdirSync(join(folder, "disk"));
  const platform = process.arch === "arm64" ? "linux-arm64" : "linux-64";
  const program = join(ROOT, `node_modules/@cloudflare/workerd-${platform}/bin/workerd`);
  return Server.start([program, "serve", "config.capnp"], folder, port);
}

export function workerd(module: string): Promise<Server> {
  const modules =
    'modules = [(name = "shim.js", esModule = embed "shim.js"), (name = "flare.wasm", wasm = embed "flare.wasm")]';
  return runWorkerd({ "shim.js": SHIM, "flare.wasm": readFileSync(module) }, modules);
}

export function durableObject(): Promise<Server> {
  return runWorkerd(
    { "counter.js": COUNTER },
    `modules = [(name = "counter.js", esModule = embed "counter.js")],
    bindings = [(name = "COUNTER", durableObjectNamespace = "Counter")],
    durableObjectNamespaces = [(className = "Counter", uniqueKey = "counter", enableSql = true)],
    durableObjectStorage = (localDisk = "disk")`,
  );
}

async function runBun(source: string): Promise<Server> {
  const port = await freePort();
  const folder = folderWith({
    "server.js": `${source}\nBun.serve({ hostname: "127.0.0.1", port: ${port}, ...handler });`,
  });
  return Server.start([process.execPath, "server.js"], folder, port);
}

export function bareBun(): Promise<Server> {
  return runBun(`const headers = { "content-type": "text/plain; charset=utf-8" };
    const handler = { fetch: ({ url }) => new Response("Hello from edged! You asked for " + url + "\\n", { headers }) };`);
}

/** The module as it was built, on the engine that edged has. */
export function unmetered(module: string): Promise<Server> {
  const compile = `const flare = new WebAssembly.Module(await Bun.file(${JSON.stringify(module)}).bytes());`;
  return runBun(SHIM.replace(/^import .*/m, compile).replace("export default", "const handler ="));
}

let siteCertificate: Record<string, Uint8Array> | undefined;

/** The files `site.pem` and `site.key`: a self-signed P-256 certificate for localhost, the same for every server. */
export function certificate(): Record<string, Uint8Array> {
  if (siteCertificate) return siteCertificate;
  const cwd = folderWith({});
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout site.key -out site.pem";
  const names = "-subj /CN=localhost -addext subjectAltName=DNS:localhost";
  execFileSync("openssl", `${request} ${names}`.split(" "), { cwd, stdio: "ignore" });
  siteCertificate = Object.fromEntries(["site.pem", "site.key"].map((name) => [name, readFileSync(join(cwd, name))]));
  return siteCertificate;
}

/** On all cores, as it runs by default, with no admin endpoint and no certificate authority. */
export async function caddy(origin: Server): Promise<Server> {
  if (!Bun.which("caddy")) throw new Error("this benchmark needs Caddy: apt-get install caddy");
  const [port, securePort] = [await freePort(), await freePort()];
  const upstreams = [{ dial: new URL(origin.url).host }];
  const transport = { protocol: "http", compression: false, keep_alive: { max_idle_conns_per_host: 256 } };
  const server = (on: number): object => ({
    listen: [`127.0.0.1:${on}`],
    protocols: ["h1", "h2"],
    automatic_https: { disable: true },
    routes: [{ handle: [{ handler: "reverse_proxy", upstreams, transport }] }],
  });
  const config = {
    admin: { disabled: true },
    logging: { logs: { default: { writer: { output: "discard" } } } },
    apps: {
      http: { servers: { plain: server(port), secure: { ...server(securePort), tls_connection_policies: [{}] } } },
      tls: {
        certificates: { load_files: [{ certificate: "site.pem", key: "site.key" }] },
        disable_ocsp_stapling: true,
      },
    },
  };
  const folder = folderWith({ ...certificate(), "caddy.json": JSON.stringify(config) });
  return Server.start(["sh", "-c", "exec caddy run --config caddy.json 2>log"], folder, port, securePort);
}

/** One process, which serves `files`, or proxies to `origin`. */
export async function nginx(files: Record<string, Uint8Array>, origin?: Server): Promise<Server> {
  const program = Bun.which("nginx", { PATH: `${process.env.PATH}:/usr/sbin` });
  if (!program) throw new Error("this benchmark needs nginx: apt-get install nginx-light");
  const [port, securePort] = [await freePort(), await freePort()];
  const upstream = origin
    ? `upstream origin { server ${new URL(origin.url).host}; keepalive 256; keepalive_requests 100000000; }`
    : "";
  const location = origin
    ? 'proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_max_temp_file_size 0; proxy_buffers 8 64k;'
    : "root .; sendfile on; open_file_cache max=10; try_files $uri =404;";
  const folder = folderWith({
    ...files,
    ...certificate(),
    "nginx.conf": `daemon off; master_process off; pid pid; error_log stderr crit; events { worker_connections 1000; }
      http { access_log off; keepalive_requests 100000000; ${upstream}
        ${["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((name) => `${name}_temp_path temp;`).join(" ")}
        ssl_certificate site.pem; ssl_certificate_key site.key; ssl_protocols TLSv1.3;
        server { listen 127.0.0.1:${port}; listen 127.0.0.1:${securePort} ssl http2; location / { ${location} } } }`,
  });
  return Server.start([program, "-e", "stderr", "-p", folder, "-c", "nginx.conf"], folder, port, securePort);
}
