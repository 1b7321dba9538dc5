import { afterAll, describe, expect } from "bun:test";
import { spawn } from "node:child_process";
import { once } from "node:events";
import net from "node:net";
import { join } from "node:path";
import tls from "node:tls";
import { RedisLink } from "../../src/guests/capabilities/redis.ts";
import { buildGuest } from "../support/filters.ts";
import { freePort, mirror, serveHttp } from "../support/http.ts";
import { workbench } from "../support/node.ts";
import { makeCertificate, run, testWith } from "../support/tools.ts";
import { until } from "../support/wait.ts";

const test = testWith("redis-server");
const bench = workbench();
const puppet = await buildGuest("proxy-wasm");
const origin = await serveHttp(mirror);

const keys = bench.folder();
const certificate = makeCertificate(keys, "redis", "localhost");
const TRUSTING = { env: { NODE_EXTRA_CA_CERTS: join(keys, "redis.pem") } };

/** `settings` are lines of redis.conf. */
async function serveRedis(...settings) {
  const port = await freePort();
  const lines = ["bind 127.0.0.1", 'save ""', "port PORT", ...settings];
  const folder = bench.folder({ "redis.conf": lines.join("\n").replaceAll("PORT", `${port}`) });
  const server = spawn("redis-server", ["redis.conf"], { cwd: folder });
  afterAll(() => server.kill("SIGKILL"));
  await new Promise((ready) => server.stdout.on("data", (text) => /Ready to accept/.test(text) && ready()));
  return port;
}

/** Passes each connection of `server` on to the port that `portOf` gives. */
async function relay(server, event, portOf) {
  server.on(event, (socket) => {
    const onward = net.connect(portOf(socket), "127.0.0.1");
    for (const end of [socket, onward]) end.on("error", () => undefined);
    socket.pipe(onward).pipe(socket);
  });
  afterAll(() => void server.close());
  await once(server.listen(0, "127.0.0.1"), "listening");
  return server.address().port;
}

/** A node with a policy and a filter for each upstream. An upstream is a URL, or that and the login of both. */
async function start(upstreams, options) {
  const entries = Object.entries(upstreams).map(([name, given]) => [name, ...[given].flat()]);
  const sites = entries.flatMap(([name, , login]) => {
    const redis = { service_name: name, timeout: 20_000, ...login };
    const config = `configure redis-init ${name} ${login?.password ?? ""}`.trim();
    return [
      ["policy", { use: "replay-protection", config: { redis } }],
      ["filter", { module: "puppet.wasm", dialect: "envoy", config, limits: { cpu_ms: 2000 } }],
    ].map(([kind, filter]) => ({ domains: [`${name}.${kind}`], origin: origin.url, filters: [filter] }));
  });
  const config = { upstreams: Object.fromEntries(entries.map(([name, url]) => [name, url])), sites };
  const node = await bench.start(config, { "puppet.wasm": puppet }, options);
  const claim = async (name) =>
    (await node.request("/", { headers: { host: `${name}.policy`, "x-higress-nonce": crypto.randomUUID() } })).status;
  const ask = (name, script) => node.request("/", { headers: { host: `${name}.filter`, "x-do": script } });
  const lineOf = async ({ headers }) =>
    (await until(() => node.logs.find((line) => line.request_id === headers["x-request-id"] && line.level === "info")))
      .msg;
  return {
    node,
    claim,
    /** The reply that the filter gets, or the status with which it fails. */
    async call(name, query) {
      const response = await ask(
        name,
        `request redis ${name} ${query} go;request return 1;go read 9;go resume;failed reply 503`,
      );
      return response.status === 200 ? (await lineOf(response)).replace("read: ", "") : response.status;
    },
    /** For a query that is refused at once. */
    refusal: async (name, query) => lineOf(await ask(name, `request redis ${name} ${query}`)),
  };
}

const resp = (...words) => `*${words.length}~${words.map((word) => `$${word.length}~${word}~`).join("")}`;
const [PING, PONG] = [resp("PING"), "+PONG\r\n"];

describe("TLS", () => {
  test("the server's certificate must be trusted and for its name", async () => {
    const port = await serveRedis(
      ...["port 0", "tls-port PORT", "tls-auth-clients no"],
      ...[`tls-cert-file ${keys}/redis.pem`, `tls-key-file ${keys}/redis.key`],
    );
    const upstreams = { named: `rediss://localhost:${port}`, other: `rediss://127.0.0.1:${port}` };
    const [trusting, wary] = await Promise.all([start(upstreams, TRUSTING), start(upstreams)]);
    const outcomes = async ({ claim, call }, name) => [await claim(name), await call(name, PING)];
    expect(await outcomes(trusting, "named")).toEqual([200, PONG]);
    expect(await outcomes(trusting, "other")).toEqual([503, 503]);
    expect(await outcomes(wary, "named")).toEqual([503, 503]);
  });

  test("the server is told its name", async () => {
    const [redis, names] = [await serveRedis(), []];
    const port = await relay(tls.createServer(certificate), "secureConnection", ({ servername }) => {
      names.push(servername);
      return redis;
    });
    const { claim, call } = await start({ cache: `rediss://localhost:${port}` }, TRUSTING);
    expect([await claim("cache"), await call("cache", PING)]).toEqual([200, PONG]);
    expect(names).toEqual(["localhost", "localhost"]);
  });
});

describe("logging in", () => {
  test("each of user, password and database comes from the config, or else from the URL", async () => {
    const port = await serveRedis(
      "user default off",
      "user ann on >p@ss >100% ~* +@all",
      "user open on nopass ~* +@all",
      "user narrow on >pw ~* +@all -select",
    );
    const at = (login, path = "") => `redis://${login}@127.0.0.1:${port}${path}`;
    const cases = {
      escaped: [at("ann:p%40ss", "/3"), "ann", 3],
      percent: [at("ann:100%"), "ann", 0],
      split: [[at("ann"), { password: "p@ss" }], "ann", 0],
      replaced: [[at("ann:old"), { password: "p@ss" }], "ann", 0],
      nopass: [at("open"), "open", 0],
      zero: [at("narrow:pw", "/0"), "narrow", 0],
      padded: [at("open:any", "/02"), "open", 2],
    };
    const { claim, call } = await start(Object.fromEntries(Object.entries(cases).map(([name, [url]]) => [name, url])));
    const [seen, wanted] = [{}, {}];
    for (const [name, [, user, database]] of Object.entries(cases)) {
      const info = / db=(\d+) .* user=(\w+) /.exec(await call(name, resp("CLIENT", "INFO")));
      seen[name] = [await claim(name), info?.[2], Number(info?.[1])];
      wanted[name] = [200, user, database];
    }
    expect(seen).toEqual(wanted);
  });

  test("a filter whose user has no password and is unknown stays the default user", async () => {
    const { call } = await start({ cache: `redis://nobody@127.0.0.1:${await serveRedis()}` });
    expect(await call("cache", PING)).toBe(PONG);
  });

  test("a refusal is explained, without the password that the server quotes", async () => {
    const [guarded, bare] = [await serveRedis("requirepass pw"), await serveRedis('rename-command AUTH ""')];
    const upstreams = { wrong: `redis://:s3cret@127.0.0.1:${guarded}`, quoting: `redis://:s3cret@127.0.0.1:${bare}` };
    const { node, claim, call } = await start(upstreams);
    for (const name of Object.keys(upstreams)) expect([await claim(name), await call(name, PING)]).toEqual([503, 503]);
    await node.stop();
    expect(node.stdout).not.toContain("s3cret");
    expect(node.logs.filter(({ msg }) => msg.includes("WRONGPASS"))).toHaveLength(2);
    expect(node.logs.filter(({ msg }) => msg.includes("unknown command"))).toHaveLength(2);
  });
});

test("a policy leaves a primary that has become a replica", async () => {
  const [first, second] = [await serveRedis(), await serveRedis()];
  let primary = first;
  const port = await relay(net.createServer(), "connection", () => primary);
  const { claim } = await start({ cache: `redis://127.0.0.1:${port}` });
  expect(await claim("cache")).toBe(200);
  primary = second;
  await run("redis-cli", ["-h", "127.0.0.1", "-p", `${first}`, "REPLICAOF", "127.0.0.1", `${second}`]);
  expect(await claim("cache")).toBe(503);
  await until(async () => (await claim("cache")) === 200);
});

test("a reply over the limit fails even if it comes in one piece", async () => {
  const url = new URL(`redis://127.0.0.1:${await serveRedis()}`);
  const link = new RedisLink({ url, username: "", password: "", database: "", timeoutMs: 20_000, maxReplyBytes: 7 });
  const echo = (text) => link.call(Buffer.from(resp("ECHO", text).replaceAll("~", "\r\n"))).then(String, String);
  expect([await echo("ab"), await echo("a")]).toEqual(["Error: the reply is over limits.fetch_bytes", "$1\r\na\r\n"]);
  link.close();
});

test("a filter may send only what gets one reply in RESP2", async () => {
  const { call, refusal } = await start({ cache: `redis://127.0.0.1:${await serveRedis()}` });
  const malformed = ["*1~:1~", "*1~+PING~", "*1~$-1~", `*1~${PING}`, "*1~$04~PING~", "*1~$4~PINGxx"];
  const commands = [
    "SUBSCRIBE a b",
    "unsubscribe a b",
    "PSUBSCRIBE a",
    "MONITOR",
    "client reply skip",
    "HELLO 3",
    "RESET",
    "SYNC",
  ];
  for (const query of [...malformed, ...commands.map((text) => resp(...text.split(" ")))]) {
    expect([query, await refusal("cache", query)]).toEqual([query, "redis: status 2"]);
  }
  expect(await call("cache", resp("HELLO", "2"))).toStartWith("*14\r\n");
  expect(await call("cache", resp("ECHO", "MONITOR"))).toBe("$7\r\nMONITOR\r\n");
  expect(await call("cache", resp("ECHO", ""))).toBe("$0\r\n\r\n");
  expect(await call("cache", resp("EVALSHA", "0".repeat(40), "0"))).toStartWith("-NOSCRIPT");
});
