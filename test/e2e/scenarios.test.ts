import { expect, test } from "bun:test";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { stringify } from "yaml";
import { examplePath } from "../../scripts/examples.ts";
import { fastEdge } from "../support/components.ts";
import { buildFastEdgeGuest, tagger } from "../support/filters.ts";
import { serveHttp } from "../support/http.ts";
import { workbench, writeFiles } from "../support/node.ts";
import { until } from "../support/wait.ts";
import { sayer } from "../support/wasm.ts";

const bench = workbench();
const run = async (files, ...args) => {
  const folder = bench.folder(files);
  return { folder, ...(await bench.command(folder, ["test", ...args])) };
};
const saying = (expect, rest = {}) => stringify({ module: "a.wasm", steps: [{ request: {}, expect }], ...rest });

test("a FastEdge fixture runs as it is, with its dotenv files, and reports each hook", async () => {
  const fixture = {
    $schema: "x",
    logLevel: 2,
    wasm: { path: "<workspace>/.fastedge-debug/app.wasm" },
    request: { url: "built-in", headers: { "X-Debugger-Status": "201" } },
    dotenv: { enabled: true, path: "." },
  };
  const expected = {
    status: 201,
    contentType: "application/json",
    headers: { "x-added": "yes" },
    bodyContains: ['"x-read":"seeded a'],
    logs: ["in west with s3cret"],
  };
  const files = {
    ".fastedge-debug/app.wasm": await buildFastEdgeGuest("key-value"),
    "fixtures/fastedge-config.test.json": JSON.stringify(fixture, null, "\t"),
    "fixtures/fastedge-config.live.json": JSON.stringify({ expected }),
    "fixtures/.env":
      'REGION = "west" # not east\nFASTEDGE_VAR_REQ_HEADER_x-store=default\nFASTEDGE_VAR_RSP_HEADER_x-added=yes',
    "fixtures/.env.variables": "REGION=north",
    "fixtures/.env.secrets": "token=s3cret\r\n",
    "setup.yaml": "kv: { default: { values: { a: seeded } } }",
  };
  const { code, stdout } = await run(files, "--json", "--setup", "setup.yaml");
  const [{ differences, stops }] = JSON.parse(stdout).scenarios[0].steps;
  expect([code, differences, stops.map(({ kind }) => kind)]).toEqual([0, [], ["filter", "origin"]]);
  const [hook] = stops[0].hooks;
  expect(hook).toMatchObject({
    name: "proxy_on_request_headers",
    returned: 0,
    logs: [expect.stringContaining("in west")],
  });
  expect(hook.after.request.slice(hook.before.request.length).map(([name]) => name)).toEqual(["x-read"]);
  expect(stops[0].hooks.map(({ name }) => name.slice("proxy_on_".length))).toEqual([
    "request_headers",
    "request_body",
    "response_headers",
    "response_body",
  ]);
});

test("an http-wasm fixture is a FastEdge app, and a busy httpPort fails at once", async () => {
  const fixture = { appType: "http-wasm", request: { method: "POST", path: "/", body: "back" } };
  const files = {
    "a.wasm": fastEdge("(return (call $respond #200 BODY))"),
    "a.test.json": JSON.stringify(fixture),
    "a.live.json": '{"expected":{"body":"back"}}',
  };
  expect((await run(files, "a.wasm")).code).toBe(0);
  const busy = JSON.stringify({ ...fixture, httpPort: (await serveHttp(() => undefined)).port });
  expect(await run({ ...files, "a.test.json": busy }, "a.wasm")).toMatchObject({
    code: 2,
    stdout: expect.stringContaining("in use"),
  });
});

test("a whole node.yaml runs with its origin mocked, and its ports and data are left alone", async () => {
  const filters = [
    {
      use: "key-auth",
      config: { keys: ["k"], global_auth: true, consumers: [{ name: "ada", credential: { secret: "key" } }] },
    },
    { module: "tag.wasm" },
  ];
  const sites = [
    { domains: ["other.test"] },
    { domains: ["shop.test"], origin: "http://127.0.0.1:1", secrets: { key: { env: "UNSET" } }, filters },
  ];
  const request = { path: "/a?k=pass" };
  const scenario = {
    ...{ config: "node.yaml", host: "shop.test", secrets: { key: "pass" } },
    mocks: [503, 200].map((status) => ({ url: "http://127.0.0.1:1/a", status })),
    steps: [
      { request: {}, expect: { status: 401 } },
      ...[503, 200, 200].map((status) => ({ request, expect: { status } })),
    ],
  };
  const config = stringify({ listen: { http: "192.0.2.1:80" }, cluster: {}, sites });
  const { code, stdout, folder } = await run(
    { "node.yaml": config, "tag.wasm": tagger("t"), "a.test.yaml": stringify(scenario) },
    "--json",
  );
  const { stops } = JSON.parse(stdout).scenarios[0].steps[2];
  expect([code, stops.map(({ kind, name }) => `${kind} ${name}`)]).toEqual([
    0,
    ["policy key-auth", "filter tag", "origin http://127.0.0.1:1"],
  ]);
  expect(stops[1].hooks.map(({ name, returned }) => [name, returned])).toEqual([
    ["handle_request", 1],
    ["handle_response", null],
  ]);
  expect(readdirSync(folder)).not.toContain("data");
});

test("each kind of expectation can fail, readably and in JUnit", async () => {
  const expected = {
    status: 201,
    headers: { "x-a": "<b>", "x-request-id": null },
    headers_match: { date: "^$" },
    content_type: "html",
    body: "[2]",
    body_contains: "3",
    body_matches: "4",
    json: [5],
    logs: "6",
  };
  const talk = stringify({
    module: "echo.wasm",
    steps: [{ websocket: { exchange: [{ send: "a" }, { receive: "b" }] } }],
  });
  const files = {
    "a.wasm": sayer("[1]"),
    "a.test.yaml": saying(expected),
    "b.test.yaml": saying({ json: [1] }),
    "c.test.yml": talk,
    "echo.wasm": readFileSync(examplePath("websocket-echo")),
  };
  const { code, stdout, stderr, folder } = await run(files, "--junit", "out.xml");
  expect([code, stderr]).toEqual([1, "edged: 1 of 3 passed, 2 failed\n"]);
  expect(stdout).toContain("    status\n      expected: 201\n      actual:   200\n");
  expect(stdout.match(/expected:|no log line/g)).toHaveLength(11);
  const report = readFileSync(join(folder, "out.xml"), "utf8");
  expect([report.includes('tests="3" failures="2" errors="0"'), report.includes("<b>")]).toEqual([true, false]);
});

test("a stray request and a mock that is never called both fail", async () => {
  const scenario = {
    module: "a.wasm",
    mocks: [{ url: "https://a.example/*" }],
    steps: [{ request: { path: "/?url=https://b.example/x" }, expect: { status: 502 } }],
  };
  const { code, stdout } = await run({
    "a.wasm": readFileSync(examplePath("beam-fetch")),
    "a.test.yaml": stringify(scenario),
  });
  expect([code, stdout.split("\n").slice(1, 3)]).toEqual([
    1,
    ["  no mock matches GET https://b.example/x", "  the mock of https://a.example/* was never called"],
  ]);
});

test.each([
  [
    "a.test.yaml",
    saying({ staus: 200 }),
    2,
    'a.test.yaml:5:7: steps[0].expect.staus: unknown key; the nearest valid key is "status"',
  ],
  [
    "a.test.yaml",
    saying({ status: 200 }, { settings: { limits: { cpu_ms: 0 } } }),
    2,
    "settings.limits.cpu_ms: must be a whole number",
  ],
  ["a.test.yaml", saying({ status: 200 }, { spark: { "a b": "c" } }), 2, "spark.a b: a key is"],
  ["a.test.yaml", saying({ status: 200 }, { module: "b.wasm" }), 2, "a.test.yaml:1:1: module: cannot read"],
  ["a.test.yaml", saying({ body_contains: [], headers: {} }), 1, "it asserts nothing"],
  ["a.test.json", '{"request": {"url": 7}}', 2, "a.test.json:1:14: request.url: must be text"],
  ["a.test.json", '{"request": {"url": "built-in"}}', 2, "names nothing to test"],
  [
    "a.test.json",
    '{"request": {"url": "built-in"}, "wasm": {"path": "a.wasm"}}',
    1,
    'it asserts nothing; add "expected" in a.live.json',
  ],
])("a mistake in %s does not pass: %#", async (name, content, code, message) => {
  expect(await run({ "a.wasm": sayer("hi"), [name]: content })).toMatchObject({
    code,
    stdout: expect.stringContaining(message),
  });
});

test("--watch runs again when the module changes", async () => {
  const folder = bench.folder({ "a.wasm": sayer("old"), "a.test.yaml": saying({ body: "new" }) });
  const watcher = bench.spawn(folder, ["test", "--watch"]);
  await until(() => watcher.stderr.includes("0 of 1 passed"));
  writeFiles(folder, { "a.wasm": sayer("new") });
  await until(() => watcher.stderr.includes("1 of 1 passed"));
});
