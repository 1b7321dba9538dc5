import { describe, expect, test } from "bun:test";
import { once } from "node:events";
import { encodePairs } from "../../src/guests/abi/proxy-wasm/pairs.ts";
import { buildFastEdgeGuest, buildGuest } from "../support/filters.ts";
import { connect, freePort, mirror, open, openSocket, rawExchange, serveHttp } from "../support/http.ts";
import { nodeYaml, workbench } from "../support/node.ts";
import { startRedis, testWith } from "../support/tools.ts";
import { repeat, until } from "../support/wait.ts";
import { flare, wat } from "../support/wasm.ts";

const bench = workbench();
const puppet = await buildGuest("proxy-wasm");
const MIB = 1024 * 1024;

const arrived = [];
const held = new Map();
const origin = await serveHttp((incoming, outgoing) => {
  const { url } = incoming;
  arrived.push(url);
  if (url.startsWith("/hold")) held.set(url, outgoing);
  else if (url === "/echo") incoming.pipe(outgoing);
  else if (url === "/large") outgoing.end(Buffer.alloc(3 * MIB, "a"));
  else if (url === "/missing") outgoing.writeHead(404, { "content-length": 0 }).end();
  else if (url === "/cookies") outgoing.writeHead(200, { "set-cookie": ["a=1", "b=2"] }).end();
  else mirror(incoming, outgoing).catch(() => undefined);
});

function configOf(filters, { site, ...rest } = {}) {
  const entries = filters.map((filter) => ({
    ...{ module: "puppet.wasm", dialect: "envoy", allowed_fetch_urls: [] },
    ...filter,
    limits: { cpu_ms: 2000, ...filter.limits },
  }));
  return {
    upstreams: { auth: origin.url },
    ...rest,
    sites: [{ domains: ["*"], origin: origin.url, filters: entries, ...site }],
  };
}

async function start(filters, settings, files = {}) {
  const node = await bench.start(configOf(filters, settings), { "puppet.wasm": puppet, ...files });
  node.ask = (script, path = "/", options = {}) =>
    node.request(path, { ...options, headers: { "x-do": script, ...options.headers } });
  /** The lines that the guest logs for one request, once there are `count`. */
  node.said = async (script, count, ...rest) => {
    const id = (await node.ask(script, ...rest)).headers["x-request-id"];
    const lines = () => node.logs.filter((line) => line.request_id === id && line.filter && line.level === "info");
    await until(
      () => lines().length >= count,
      () => `${count} lines in ${node.stdout}`,
    );
    return lines().map(({ msg }) => msg);
  };
  return node;
}

const node = await start([{ limits: { body_bytes: 4 * MIB } }]);
const strict = await start([{ limits: { timeout_ms: 300, body_bytes: 1000, cpu_ms: 100 } }]);

describe("headers", () => {
  test("a guest edits the request line and headers, and cannot touch the framing", async () => {
    const script = [
      ...["set :method PUT", "set :path /a/../b?c", "set host other.example", "add x-a 1", "add X-A 2", "remove x-b"],
      ...["copy", "set content-length 1", "set x-real-ip 192.0.2.1"],
    ];
    const options = { body: "hello", headers: { "x-b": "gone", connection: "x-a", "x-forwarded-for": "forged" } };
    const seen = (await node.ask(script.map((step) => `request ${step}`).join(";"), "/", options)).json();
    expect(seen).toMatchObject({ method: "PUT", url: "/b?c", body: "hello" });
    expect(seen.headers).toMatchObject({ host: "other.example", "x-a": "1, 2", "x-real-ip": "192.0.2.1" });
    expect([seen.headers["x-b"], seen.headers["x-forwarded-for"]]).toEqual([undefined, "127.0.0.1"]);
  });

  test("every Set-Cookie survives: the origin's, the guest's and a local reply's", async () => {
    const script = "request early set-cookie c=3;response copy;response add set-cookie d=4;response set :status 201";
    const { status, headers } = await node.ask(script, "/cookies");
    expect([status, headers["set-cookie"]]).toEqual([201, ["a=1", "b=2", "c=3", "d=4"]]);
    expect((await node.ask("request reply 403 no")).headers["set-cookie"]).toEqual(["a=1", "b=2"]);
  });

  test.each([
    "request set x-a one~two:x",
    "request set :path nowhere",
    "request set :path /a~b",
    "request set :method CONNECT",
    "request set :authority a/b",
    "response set :status 101",
    "request reply 99",
  ])("%s is refused", async (script) => expect((await node.ask(script)).error).toBe("guest-response"));

  test("the response hooks see the node's own errors", async () => {
    const lonely = await start([{}], { site: { origin: `http://127.0.0.1:${await freePort()}` } });
    const { error, headers } = await lonely.ask("response add x-seen yes");
    expect([error, headers["x-seen"]]).toEqual(["origin-unreachable", "yes"]);
  });

  test("HEAD keeps its length", async () => {
    setTimeout(async () => (await until(() => held.get("/hold-head"))).writeHead(200, { "content-length": 7 }).end());
    const { headers } = await node.ask("response-end write x", "/hold-head", { method: "HEAD" });
    expect(headers["content-length"]).toBe("7");
    const asGet = node.ask("request set :method HEAD", "/hold-as-get");
    (await until(() => held.get("/hold-as-get"))).writeHead(200, { "content-length": 7 }).end();
    expect((await asGet).headers["content-length"]).toBe("0");
  });
});

describe("bodies", () => {
  test("a rewritten body gets its own length, both ways", async () => {
    const seen = (
      await node.ask("request-part return 1;request-end write longer-than-before", "/", { body: "a" })
    ).json();
    expect([seen.body, seen.headers["content-length"]]).toEqual(["longer-than-before", "18"]);
    const { text, headers } = await node.ask("response-part return 1;response-end write short", "/large");
    expect([text, headers["content-length"]]).toEqual(["short", "5"]);
    const chunked = await node.ask("response set transfer-encoding Chunked", "/echo", { body: "a" });
    expect([chunked.text, chunked.headers["transfer-encoding"]]).toEqual(["a", "chunked"]);
  });

  test("a body larger than the limit streams through, unchanged", async () => {
    const body = Buffer.from(crypto.getRandomValues(new Uint8Array(65_521)))
      .toString("hex")
      .repeat(100);
    expect((await node.ask("", "/echo", { body })).text === body).toBe(true);
  });

  test("a paused body of several MiB arrives whole", async () => {
    const script = "request-part return 1;request-end append !;response-part return 1;response-end append ?";
    const body = "b".repeat(3 * MIB);
    expect((await node.ask(script, "/echo", { body })).text === `${body}!?`).toBe(true);
  });

  test("one that passes the limit is answered before it has ended, and reaches nothing", async () => {
    const outgoing = open(strict.url, "/too-large", { method: "POST", headers: { "x-do": "request-part return 1" } });
    outgoing.write(Buffer.alloc(2000));
    const [incoming] = await once(outgoing, "response");
    outgoing.destroy();
    expect([incoming.statusCode, arrived.includes("/too-large")]).toEqual([413, false]);
    expect((await strict.ask("response-part return 1", "/large")).error).toBe("response-too-large");
  });

  test("the limit is on what the guest holds, and not on what streams", async () => {
    expect((await strict.ask("", "/large")).bytes.length).toBe(3 * MIB);
  });

  test("events flow as they arrive, and a failure cuts the stream off", async () => {
    const outgoing = open(node.url, "/hold-events", {
      headers: { "x-do": "response-part append !;response-end trap" },
    });
    outgoing.end();
    const events = await until(() => held.get("/hold-events"));
    events.writeHead(200, { "content-type": "text/event-stream" }).flushHeaders();
    const [incoming] = await once(outgoing, "response");
    events.write("one");
    expect(String((await once(incoming, "data"))[0])).toBe("one!");
    events.end();
    await expect(incoming.toArray()).rejects.toThrow();
  });

  test("a client that leaves in mid-body takes its origin request along", async () => {
    const socket = connect(node.url);
    socket.write("POST /hold-upload HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n");
    const waiting = await until(() => held.get("/hold-upload"));
    socket.destroy();
    await until(() => waiting.destroyed || waiting.req.destroyed);
    expect(waiting.req.complete).toBe(false);
  });

  test("a body that never comes gets 408", async () => {
    const head = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\n\r\n";
    const socket = connect(strict.url);
    socket.write(head);
    expect(String((await once(socket, "data"))[0])).toStartWith("HTTP/1.1 408");
    socket.destroy();
  });
});

describe("pauses", () => {
  test("held headers do not withhold the body, and go on with it", async () => {
    const script = "request return 1;request-part return 1;request-end read;request-end set x-late yes";
    const { headers, body } = (await node.ask(script, "/", { body: "judged" })).json();
    expect([headers["x-late"], body]).toEqual(["yes", "judged"]);
  });

  test("a body callback that only continues does not let a held request through", async () => {
    expect((await strict.ask("request return 1", "/unjudged", { body: "a" })).error).toBe("guest-timeout");
    const script = "request call auth /verdict denied;request return 1;request-end read;denied reply 403 no";
    expect((await node.ask(script, "/unjudged", { body: "a" })).status).toBe(403);
    expect(arrived).not.toContain("/unjudged");
  });

  test.each([
    ["headers", "body"],
    ["body", "headers"],
  ])("a second pause holds when the call of the %s is answered before that of the %s", async (first, second) => {
    const path = (phase) => `/hold-${phase}-${first}`;
    const script = `request call auth ${path("headers")} go;request return 1;request-end call auth ${path("body")} go;request-end return 1;go say ${first}-first;go resume`;
    const response = node.ask(script, `/twice-${first}`, { body: "kept" });
    await until(() => held.has(path("headers")) && held.has(path("body")));
    held.get(path(first)).end();
    await node.logged(`${first}-first`);
    await node.ask("");
    expect(arrived).not.toContain(`/twice-${first}`);
    held.get(path(second)).end();
    expect((await response).json().body).toBe("kept");
  });

  test("a response can be held for a call, and a request resumed from a tick", async () => {
    const script = "response call auth /audit go;response return 1;go resume 1";
    expect((await node.ask(script, "/large")).bytes.length).toBe(3 * MIB);
    const ticking = await start([{ config: "configure period 5;tick latest;tick resume" }]);
    expect((await ticking.ask("request return 1")).status).toBe(200);
  });

  test.each(["request", "request-end", "response", "response-end"])("a pause in %s ends in time", async (hook) => {
    expect((await strict.ask(`${hook} return 1`, "/echo", { body: "a" })).error).toBe("guest-timeout");
  });

  test("Higress's actions: the body ends a pause of 1, waits behind one of 4, and is dropped by 2", async () => {
    const higress = await start([{ dialect: "higress", limits: { timeout_ms: 300 } }]);
    const post = (script) => higress.ask(script, "/", { body: "sent" });
    expect((await post("request return 1")).json().body).toBe("sent");
    expect((await post("request return 4;request-end reply 418")).error).toBe("guest-timeout");
    expect((await post("request return 2")).json().body).toBe("");
  });
});

describe("failures", () => {
  test("two local replies give one response, the first", async () => {
    const head =
      "GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\nx-do: request reply 401 one;request reply 402 two;request resume\r\n\r\n";
    expect((await rawExchange(node.url, head)).match(/HTTP\/1.1 \d+|one|two/g)).toEqual(["HTTP/1.1 401", "one"]);
  });

  test.each([
    ["request trap", "guest-trap"],
    ["request reply 200 ok;request trap", "guest-trap"],
    ["request-end loop", "guest-cpu"],
    ["response trap", "guest-trap"],
    ["request call auth / go;request return 1;go loop", "guest-cpu"],
    ["request close", "filter-closed"],
  ])("%s gives %s, and the next request a new instance", async (script, error) => {
    const own = await start([{ limits: { cpu_ms: 200 } }]);
    expect((await own.ask(script, "/", { body: "a" })).error).toBe(error);
    expect((await own.ask("")).status).toBe(200);
  });

  test("an instance lives on until it fails, and one that keeps failing is started ever more slowly", async () => {
    const own = await start([{}]);
    await own.ask("request count");
    expect(await own.said("request count", 1)).toEqual(["count: 2"]);
    await until(async () => (await own.ask("request trap")).error === "guest-unavailable");
    await until(async () => (await own.ask("")).status === 200);
    expect(await own.said("request count", 1)).toEqual(["count: 1"]);
  });

  test.each(["request", "request-end", "response", "response-end"])(
    "on_failure: open skips a filter that fails in %s",
    async (hook) => {
      const lenient = await start([{ on_failure: "open", limits: { timeout_ms: 500 } }]);
      const body = "c".repeat(300_000);
      for (const fault of ["trap", "return 1"]) {
        const script = `request-part return 1;response-part return 1;${hook} write spoilt;${hook} ${fault}`;
        expect((await lenient.ask(script, "/echo", { body })).text === body).toBe(true);
      }
      await lenient.logged("the filter was skipped");
    },
  );

  test("on_failure: open is no way round a filter for a body's size or pace, or for a refusal", async () => {
    const lenient = await start([{ on_failure: "open", limits: { body_bytes: 10, timeout_ms: 500 } }]);
    await lenient.ask("request count");
    expect((await lenient.ask("request-part return 1", "/", { body: "d".repeat(50) })).status).toBe(413);
    expect((await lenient.ask("request-end append !", "/", { body: "d".repeat(10) })).status).toBe(413);
    expect((await lenient.ask("response-part return 1", "/large")).error).toBe("response-too-large");
    const slow = lenient.ask("response-part return 1", "/hold-slow");
    (await until(() => held.get("/hold-slow"))).write("a");
    expect((await slow).error).toBe("origin-timeout");
    const dripping = open(lenient.url, "/", { method: "POST", headers: { "x-do": "request-part return 1" } });
    dripping.write("a");
    expect((await once(dripping, "response"))[0].statusCode).toBe(408);
    dripping.destroy();
    expect(await lenient.said("request count", 1)).toEqual(["count: 2"]);
    expect((await lenient.ask("request reply 403 no;request trap")).status).toBe(403);
  });

  test("a tick that loops holds up neither requests nor shutdown", async () => {
    const own = await start([{ config: "configure period 1;tick loop", limits: { cpu_ms: 20 }, on_failure: "open" }]);
    await own.logged("20 ms of CPU");
    expect((await own.ask("")).status).toBe(200);
    expect(await own.stop()).toBe(0);
  });

  test.each([
    ["configure say missing-key;configure return 0", /filters\[0\].* rejected its config.*\n.*say: missing-key/],
    ["configure loop", /20 times limits.cpu_ms/],
  ])("%s fails the check, the start and a reload", async (config, message) => {
    const files = { "puppet.wasm": puppet, "node.yaml": nodeYaml(configOf([{ config, limits: { cpu_ms: 10 } }])) };
    for (const command of ["check", "run"]) {
      expect(await bench.command(bench.folder(files), [command])).toMatchObject({
        code: 2,
        stderr: expect.stringMatching(message),
      });
    }
    const own = await start([{ config: "response add x-version 1" }]);
    expect((await own.reload(files)).cause).toMatch(message);
    expect((await own.ask("")).headers["x-version"]).toBe("1");
  });

  test("a full queue gets 503", async () => {
    const own = await start([{ limits: { queue: 2 }, on_failure: "open" }]);
    for (const _ of [1, 2]) own.ask("request count;request return 1").catch(() => undefined);
    await own.logged("count: 2");
    expect((await own.ask("")).error).toBe("overloaded");
  });
});

describe("host calls", () => {
  test("an HTTP call goes to an upstream, under the authority that the guest names", async () => {
    const script = "request call auth /who?a go;request return 1;go status :status;go read 4;go resume";
    const [status, body] = await node.said(script, 2);
    expect(status).toBe("status: 200");
    expect(JSON.parse(body.slice(6))).toMatchObject({ url: "/who?a", headers: { host: "asked.example" } });
  });

  test("any other name needs a grant, and a failed call is answered with no headers", async () => {
    const [address, closed] = [origin.url.slice(7), `127.0.0.1:${await freePort()}`];
    expect(await node.said(`request call nowhere /;request call ${address} /`, 2)).toEqual(
      Array(2).fill("call: status 2"),
    );
    const granted = await start([{ allowed_fetch_urls: [`${origin.url}/*`, `http://${closed}/*`] }]);
    const script = (name) => `request call ${name} / go;request return 1;go reply 201;failed reply 502`;
    expect([(await granted.ask(script(address))).status, (await granted.ask(script(closed))).status]).toEqual([
      201, 502,
    ]);
  });

  test("check makes no call", async () => {
    const files = {
      "puppet.wasm": puppet,
      "node.yaml": nodeYaml(configOf([{ config: "configure call auth /checked" }])),
    };
    expect((await bench.command(bench.folder(files), ["check"])).stderr).toContain("1 filter");
    expect(arrived).not.toContain("/checked");
  });

  test("properties have Envoy's names and encodings", async () => {
    const names = [
      "request^url_path",
      "request^headers^x-a",
      "source^address",
      "plugin_name",
      "nothing",
      "response^code",
    ];
    expect(
      await node.said(names.map((name) => `log property ${name}`).join(";"), 6, "/p?q", { headers: { "x-a": "1" } }),
    ).toEqual(
      ["/p", "1", /^127\.0\.0\.1:\d+$/, "puppet", "status 1", "\xc8\0\0\0\0\0\0\0"].map((value) =>
        typeof value === "string" ? `property: ${value}` : expect.stringMatching(/127\.0\.0\.1:\d+$/),
      ),
    );
  });

  test("on_log waits for proxy_done", async () => {
    expect(await node.said("done return 0;done call auth / go;go say first;go done;log say second", 2)).toEqual([
      "say: first",
      "say: second",
    ]);
  });

  test("what is not provided says so, and is logged once", async () => {
    expect(await node.said("request grpc;request grpc", 2)).toEqual(["grpc: 12", "grpc: 12"]);
    expect(node.logs.filter(({ msg }) => msg.includes("proxy_grpc_cancel"))).toHaveLength(1);
  });

  test("shared data has CAS, and with queues is shared by vm_id within a site", async () => {
    const receiver = "configure register jobs;queue dequeue;configure share k first";
    const own = await start([
      { vm_id: "a", config: receiver, name: "receiver" },
      { vm_id: "a", config: "request shared k;request share k second cas;request share k third cas" },
      { vm_id: "b", config: "request shared k;request enqueue a jobs" },
      { config: "request shared k;request enqueue a jobs" },
    ]);
    expect(await own.said("", 7)).toEqual([
      ...["shared: first", "share: 0", "share: 8"],
      ...["shared: status 1", "enqueue: 0", "shared: status 1", "enqueue: 1"],
    ]);
    expect((await own.logged("dequeue: jobs")).filter).toBe("receiver");
  });

  test("shared data, queues and metric names have quotas, and an emptied key gives its room back", async () => {
    const own = await start([{}]);
    const script = ["data", "queues", "items", "metrics"].map((table) => `request fill ${table}`).join(";");
    expect(await own.said(script, 4)).toEqual(["fill: 15", "fill: 256", "fill: 15", "fill: 1000"]);
    expect(await own.said("request share 0;request share 1;request fill data", 3)).toEqual([
      "share: 0",
      "share: 0",
      "fill: 15",
    ]);
  });

  test("a guest's metrics are exported, and outlive its instance", async () => {
    const own = await start([{}]);
    const script = 'request metric hits"x 0 2;request metric depth 1 7;request metric size 2 5';
    for (const step of [script, "request trap", script]) await own.ask(step);
    const text = await (await fetch(`${own.admin}/metrics`)).text();
    for (const [name, labels, value] of [
      ["events_total", 'name="hits\\"x"', 4],
      ["value", 'name="depth"', 7],
      ["sampled_total", 'name="size"', 10],
      ["failures_total", 'error="guest-trap"', 1],
    ]) {
      expect(text).toContain(`edged_filter_${name}{site="*",filter="puppet",${labels}} ${value}\n`);
    }
  });

  testWith("redis-server")("Higress's Redis calls carry replies byte for byte", async () => {
    const { port, server: redis } = await startRedis(bench.folder());
    const config = "configure redis-init outbound|6379||cache?db=2 pw";
    const own = await start([{ config }], { upstreams: { cache: `redis://127.0.0.1:${port}` } });
    const script = (query) =>
      `request redis outbound|6379||cache ${query} go;request return 1;go read 9;go resume;failed reply 503`;
    expect(await own.said(script("*3~$6~INCRBY~$1~n~$16~9007199254740993~"), 1)).toEqual([
      "read: :9007199254740993\r\n",
    ]);
    expect((await own.said(script("*2~$6~CLIENT~$4~INFO~"), 1))[0]).toContain(" db=2 ");
    expect(await own.said("request redis outbound|6379||cache *1~$4~PING~*1~", 1)).toEqual(["redis: status 2"]);
    redis.kill("SIGKILL");
    await once(redis, "exit");
    expect((await own.ask(script("*1~$4~PING~"))).status).toBe(503);
  });
});

describe("the chain", () => {
  test("runs by phase, priority and file order, on its routes, and in reverse for responses", async () => {
    const tag = (name, settings) => ({ config: `request add x-tag ${name};response add x-tag ${name}`, ...settings });
    const own = await start(
      [
        tag("d"),
        tag("e"),
        tag("c", { priority: 1 }),
        tag("b", { phase: "authz", routes: ["named"] }),
        tag("a", { phase: "authn" }),
      ],
      { site: { routes: [{ path: "/named", name: "named" }] } },
    );
    const response = await own.request("/named");
    expect([response.json().headers["x-tag"], response.headers["x-tag"]]).toEqual(["a, b, c, d, e", "e, d, c, b, a"]);
    expect((await own.request("/other")).headers["x-tag"]).toBe("e, d, c, a");
    const body = "e".repeat(MIB);
    expect((await repeat(20, 10, () => own.request("/echo", { body }))).every(({ text }) => text === body)).toBe(true);
  });

  test("a local reply passes the filters before it, and a property those after", async () => {
    const own = await start([
      { config: "request set-property user ann;response add x-outer yes" },
      { config: "request property user;request reply 401 no" },
    ]);
    expect((await own.ask("")).headers["x-outer"]).toBe("yes");
    await own.logged("property: ann");
  });

  test("guards flares and their WebSockets", async () => {
    const definitions = `(func (export "ws_message") (drop (call $ws_send (call $unpack (call $ws_event_data)))))`;
    const module = flare("(call $resp_body_set (call $unpack (call $req_body)))", { definitions });
    const site = {
      flares: { app: { module: "app.wasm", requires_body: true } },
      routes: [{ path: "/*", flare: "app" }],
    };
    const own = await start([{}], { site }, { "app.wasm": module });
    expect((await own.ask("request-end append 2;response-end append 3", "/", { body: "1" })).text).toBe("123");
    await expect(openSocket(own.url, "/", { headers: { "x-do": "request reply 403" } })).rejects.toThrow();
    const { socket, next } = await openSocket(own.url, "/", { headers: { "x-do": "response add x-a 1" } });
    socket.send("through");
    expect(await next()).toBe("through");
    socket.close();
  });

  test("a reload keeps an unchanged filter's instance, and lets a request finish in a changed one", async () => {
    const own = await start([{ config: "response add x-version 1" }]);
    await own.ask("request count;request share k kept");
    await own.reload({});
    expect(await own.said("request count", 1)).toEqual(["count: 2"]);
    const early = own.ask("", "/hold-reload");
    await until(() => held.has("/hold-reload"));
    await own.reload({ "node.yaml": nodeYaml(configOf([{ config: "response add x-version 2" }])) });
    held.get("/hold-reload").end();
    expect([(await early).headers["x-version"], (await own.ask("")).headers["x-version"]]).toEqual(["1", "2"]);
    expect(await own.said("request shared k", 1)).toEqual(["shared: kept"]);
  });
});

test("a deployed secret reaches a filter, which keeps its shared data", async () => {
  const own = await start([{ allowed_secrets: ["key"] }], { site: { domains: ["127.0.0.1"] } });
  await own.ask("request share k kept");
  await bench.command(own.folder, ["secret", "set", "key", "--domain", "127.0.0.1"], { input: "fresh" });
  expect(await own.said("request secret key;request shared k", 2)).toEqual(["secret: fresh", "shared: kept"]);
});

describe("dialects and versions", () => {
  test("bare constructors run, a sleep ends at once, and a hook that cannot resume runs again in its context", async () => {
    const call = [...encodePairs([":method", "GET", ":path", "/"])].map(
      (byte) => `\\${byte.toString(16).padStart(2, "0")}`,
    );
    const constants = (...values) => values.map((value) => `(i32.const ${value})`).join(" ");
    const module = wat(`(module
      (import "env" "proxy_log" (func $log (param i32 i32 i32) (result i32)))
      (import "env" "proxy_http_call" (func $call (param ${"i32 ".repeat(10)}) (result i32)))
      (import "wasi_snapshot_preview1" "poll_oneoff" (func $poll (param i32 i32 i32 i32) (result i32)))
      (memory (export "memory") 1) (data (i32.const 0) "auth${call.join("")}")
      (global $runs (mut i32) (i32.const 0))
      (func (export "proxy_abi_version_0_2_0"))
      (func (export "malloc") (param i32) (result i32) (i32.const 1024))
      (func (export "__wasm_call_ctors") (if (call $poll ${constants(256, 512, 1, 600)}) (then (unreachable))))
      (func (export "proxy_on_configure") (param i32 i32) (result i32) (i32.load (i32.const 600)))
      (func (export "proxy_on_request_headers") (param i32 i32 i32) (result i32)
        (if (global.get $runs) (then (return (i32.const 0))))
        (global.set $runs (local.get 0))
        (drop (call $call ${constants(0, 4, 4, call.length, 0, 0, 0, 0, 0, 700)})) (i32.const 1))
      (func (export "proxy_on_response_headers") (param i32 i32 i32) (result i32)
        (if (i32.ne (local.get 0) (global.get $runs)) (then (unreachable))) (i32.const 0)))`);
    const own = await start([{ module: "bare.wasm", dialect: undefined }], {}, { "bare.wasm": module });
    expect((await own.request("/")).status).toBe(200);
  });

  test("0.1.0: two parameters, proxy_get_configuration, wasi_unstable and a _start that exits", async () => {
    const old = wat(`(module
      (import "env" "proxy_get_configuration" (func $configuration (param i32 i32) (result i32)))
      (import "env" "proxy_add_header_map_value" (func $add (param i32 i32 i32 i32 i32) (result i32)))
      (import "env" "proxy_continue_request" (func $continue))
      (import "wasi_unstable" "proc_exit" (func $exit (param i32)))
      (memory (export "memory") 1)
      (func (export "proxy_abi_version_0_1_0"))
      (func (export "_start") (i32.store (i32.const 16) (i32.const 0x646c6f)) (call $exit (i32.const 0)))
      (func (export "malloc") (param i32) (result i32) (i32.const 1024))
      (func (export "proxy_on_configure") (param i32 i32) (result i32)
        (i32.eqz (call $configuration (i32.const 0) (i32.const 4))))
      (func (export "proxy_on_request_headers") (param i32 i32) (result i32)
        (drop (call $add (i32.const 0) (i32.const 16) (i32.const 3) (i32.load (i32.const 0)) (i32.load (i32.const 4))))
        (call $continue) (i32.const 1)))`);
    const own = await start([{ module: "old.wasm", config: { a: 1 } }], {}, { "old.wasm": old });
    const { headers } = (await own.request("/", { body: "x".repeat(200_000) })).json();
    expect([headers.old, headers["content-length"]]).toEqual(['{"a":1}', "200000"]);
    const report = JSON.parse((await bench.command(own.folder, ["inspect", "old.wasm", "--json"])).stdout);
    expect(report).toMatchObject({ abi: "proxy-wasm", version: "0.1.0", dialect: "envoy", role: "filter" });
  });

  test("a guest of FastEdge's SDK is recognised, called again after its call, and gets a context for each hook", async () => {
    const module = await buildFastEdgeGuest("fastedge");
    const lookup = await serveHttp(({ url }, outgoing) => outgoing.end(url));
    const own = await start(
      [{ module: "sdk.wasm", dialect: undefined, allowed_secrets: ["token"], env: { REGION: "north" } }],
      { upstreams: { "lookup.example": lookup.url }, site: { secrets: { token: { value: "t0ken" } } } },
      { "sdk.wasm": module },
    );
    const response = await own.request("/", { body: "kept" });
    expect(response.json()).toMatchObject({ body: "kept", headers: { "x-answer": "/t0ken" } });
    expect(response.headers["x-context"]).toBe("fresh");
    await own.logged("answered in north");
  });

  test("FastEdge: geography, the dictionary, emptied headers, a body for an empty response, and request.url", async () => {
    const filter = {
      ...{ dialect: "fastedge", env: { word: "large" }, properties: { "request.country": "LU" } },
      property_headers: { "request.country": "X-Country" },
    };
    const upstreams = { "de.example": origin.url };
    const own = await start([filter], { upstreams, site: { secrets: { other: { value: "hidden" } } } });
    const behindProxy = await start([filter], { listen: { trusted_proxies: ["127.0.0.1"] } });
    const geography = ["request property request.country", 1, "/", { headers: { "x-country": "DE" } }];
    expect([await own.said(...geography), await behindProxy.said(...geography)]).toEqual([
      ["property: LU"],
      ["property: DE"],
    ]);
    expect(
      await own.said("request dictionary word;request secret other;response property response.status", 3, "/missing"),
    ).toEqual([...["dictionary: large", "secret: status 1", "property: \x01\x94"]]);
    expect((await own.ask("request remove x-a", "/", { headers: { "x-a": "1" } })).json().headers["x-a"]).toBe("");
    expect((await own.ask("response-end write page", "/missing")).text).toBe("page");
    const moved = (await own.ask("request set-property request.url https://de.example/de?x")).json();
    expect([moved.url, moved.headers.host]).toEqual(["/de?x", "de.example"]);
    expect((await own.ask(`request set-property request.url ${origin.url}/private`)).error).toBe("origin-unreachable");
    expect(arrived).not.toContain("/private");
  });
});
