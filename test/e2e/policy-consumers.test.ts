import { describe, expect, test } from "bun:test";
import { createHash, createHmac } from "node:crypto";
import { readFileSync } from "node:fs";
import { parse, stringify } from "yaml";
import { examplePath } from "../../scripts/examples.ts";
import { openSocket, rawExchange } from "../support/http.ts";
import { nodeYaml, ROOT, workbench } from "../support/node.ts";
import { consumerOf, outcome, policyNode } from "../support/policies.ts";
import { until } from "../support/wait.ts";
import { flare } from "../support/wasm.ts";

const bench = workbench();

const consumers = [
  { name: "ada", credential: "key-a" },
  { name: "böb", credential: "key b" },
];
const keyAuth = (config) => ({ use: "key-auth", config: { consumers, keys: ["x-api-key", "apikey"], ...config } });
const routes = [
  { path: "/a/*", name: "shop/a" },
  { path: "/b/*", name: "shop/b", origin: "http://127.0.0.1:1" },
  { path: "/c/*", name: "c" },
];
const onlyAda = (selector) => ({ _rules_: [{ ...selector, allow: ["ada"] }] });
const ruled = (selector, config) => ({ routes, filters: [keyAuth({ ...onlyAda(selector), ...config })] });
const ROUTE_A = { _match_route_: ["shop/a"] };
const signers = [
  { key: "harbor", secret: "tide-pool-42", name: "ada" },
  { key: "pier", secret: "tide-pool-42", name: "bob" },
];
const hmacRules = [
  { _match_route_: ["shop/a"], allow: ["bob"] },
  { _match_route_: ["c"], _disable_: true },
  { _match_route_prefix_: ["shop/"], credentials: [{ key: "own", secret: "tide-pool-42" }] },
];
const plugin = (name, spec) => ({
  apiVersion: "extensions.higress.io/v1alpha1",
  kind: "WasmPlugin",
  metadata: { name },
  spec: { url: `oci://127.0.0.1:1/plugins/${name}:1.0.0`, ...spec },
});
const pasted = plugin("key-auth", {
  defaultConfig: { global_auth: false, consumers, keys: ["x-api-key"] },
  matchRules: [{ ingress: ["shop/a"], config: { allow: ["ada"] } }],
});
const basic = plugin("basic-auth", {
  defaultConfig: { consumers: [{ name: "cy", credential: "cy:pass:word" }] },
  matchRules: [{ ingress: ["c"], config: { allow: ["cy"] } }],
});

const { node, ask } = await policyNode(
  bench,
  {
    key: keyAuth(),
    header: keyAuth({ in_query: false }),
    query: keyAuth({ in_header: false }),
    unset: ruled(ROUTE_A),
    always: ruled(ROUTE_A, { global_auth: true }),
    never: ruled(ROUTE_A, { global_auth: false }),
    off: keyAuth({ global_auth: false }),
    prefix: ruled({ _match_route_prefix_: ["shop/"] }),
    service: ruled({ _match_service_: ["dead:1"] }),
    both: ruled({ _match_route_: ["shop/a", "shop/b"], _match_service_: ["dead"] }),
    highest: ruled({ ...ROUTE_A, _match_domain_: ["*"] }),
    hosts: {
      domains: ["*.hosts.test", "hosts.test"],
      ...ruled({ _match_domain_: ["*.in.hosts.test", "api.*", "One.hosts.test"] }),
    },
    some: { routes, filters: [{ ...keyAuth(), routes: ["c"] }] },
    pasted: { routes, filters: ["key-auth", "basic-auth"].map((use) => ({ use, resource: "plugins.yaml" })) },
    secret: {
      secrets: { given: { value: "from-file" } },
      filters: [keyAuth({ consumers: ["given", "later"].map((secret) => ({ name: secret, credential: { secret } })) })],
    },
    flares: {
      flares: { who: { module: "who.wasm" }, echo: { module: "echo.wasm" } },
      routes: [
        { path: "/who", flare: "who" },
        { path: "/echo", flare: "echo" },
      ],
      filters: [keyAuth()],
    },
    basic: {
      routes,
      filters: [
        {
          use: "basic-auth",
          config: {
            global_auth: true,
            consumers: [
              { name: "ada", credential: "ada:pä:ss" },
              { name: "bob", credential: "bob:x" },
            ],
            ...onlyAda(ROUTE_A),
          },
        },
      ],
    },
    single: { use: "basic-auth", config: { username: "ada", password: "pw" } },
    hmac: { use: "hmac-auth", config: { consumers: signers }, limits: { body_bytes: 1000 } },
    dated: { use: "hmac-auth", config: { credentials: [{ key: "harbor", secret: "tide-pool-42" }], date_offset: 300 } },
    hmacs: {
      routes: routes.map(({ path, name }) => ({ path, name })),
      filters: [{ use: "hmac-auth", config: { consumers: signers, _rules_: hmacRules } }],
    },
  },
  {
    config: { upstreams: { dead: "http://127.0.0.1:1" } },
    files: {
      "plugins.yaml": [pasted, basic].map((document) => stringify(document)).join("---\n"),
      "echo.wasm": readFileSync(examplePath("websocket-echo")),
      "who.wasm": flare("(call $resp_body_set (call $unpack (call $req_header_get (i32.const 0) (i32.const 14))))", {
        definitions: '(data (i32.const 0) "X-Mse-Consumer")',
      }),
    },
  },
);

const [ADA, BOB] = [{ "x-api-key": "key-a" }, { "x-api-key": "key b" }];
const BOB_AS_SENT = Buffer.from("böb").toString("latin1");
const basicOf = (pair) => ({ authorization: `Basic ${Buffer.from(pair).toString("base64")}` });

describe("rules", () => {
  test.each([
    ["unset", "/a", [401, "ada", 403]],
    ["always", "/a", [401, "ada", 403]],
    ["never", "/a", [401, "ada", 403]],
    ["always", "/c", [401, "ada", BOB_AS_SENT]],
    ["never", "/c", ["nobody", "nobody", "nobody"]],
    ["off", "/c", ["nobody", "nobody", "nobody"]],
    ["key", "/c", [401, "ada", BOB_AS_SENT]],
    ["unset", "/c", ["nobody", "nobody", "nobody"]],
    ["prefix", "/a", [401, "ada", 403]],
    ["prefix", "/c", ["nobody", "nobody", "nobody"]],
    ["service", "/b", [401, 502, 403]],
    ["service", "/a", ["nobody", "nobody", "nobody"]],
    ["both", "/b", [401, 502, 403]],
    ["both", "/a", ["nobody", "nobody", "nobody"]],
    ["highest", "/c", ["nobody", "nobody", "nobody"]],
    ["some", "/a", ["nobody", "nobody", "nobody"]],
    ["pasted", "/a", [401, "ada", 403]],
  ])("%s on %s, with a forged consumer", async (site, path, expected) => {
    const forged = { "X-MSE-Consumer": "root", x_mse_consumer: "root", connection: "keep-alive, x-mse-consumer" };
    const responses = await Promise.all([{}, ADA, BOB].map((key) => ask(site, path, { ...forged, ...key })));
    expect(responses.map(consumerOf)).toEqual(expected);
    expect(responses.map(({ text }) => text).join()).not.toContain("root");
    expect((await ask(site, path, { "x-mse-consumer": "root", ...ADA })).text).not.toContain("root");
  });

  test("no spelling of a path or a host gets round one", async () => {
    const paths = ["//a/x", "/c/../a/x", "/c/%2e%2e/a", "/%61/x", "/./a", "/a/", "http://unset.test/a"];
    for (const path of paths) expect([path, (await ask("unset", path)).status]).toEqual([path, 401]);
    const statusAt = async (host) => (await ask("", "/", { host })).status;
    const guarded = [
      "x.in.hosts.test",
      "X.IN.Hosts.test.",
      "x.in.hosts.test:81",
      "api.hosts.test",
      "ONE.hosts.test.:80",
    ];
    expect(await Promise.all(guarded.map(statusAt))).toEqual(guarded.map(() => 401));
    expect(await Promise.all(["in.hosts.test", "hosts.test"].map(statusAt))).toEqual([200, 200]);
  });

  test("the plugins of one resource file each find their policy", async () => {
    expect(consumerOf(await ask("pasted", "/c", basicOf("cy:pass:word")))).toBe("cy");
    expect(consumerOf(await ask("pasted", "/c", ADA))).toBe(401);
  });
});

describe("key-auth", () => {
  test.each([
    ["key", "/", { ...ADA, apikey: "key-a" }, 401, "Multiple API keys found in request"],
    ["key", "/", { "x-api-key": ["key-a", "key-a"] }, 401, "Multiple API keys found in request"],
    ["key", "/?apikey=key-a&apikey=key-a", {}, 401, "Multiple API keys found in request"],
    ["key", "/", { "x-api-key": "" }, 401, "No API key found in request"],
    ["header", "/?apikey=key-a", {}, 401, "No API key found in request"],
    ["query", "/", ADA, 401, "No API key found in request"],
    ["key", "/", { "x-api-key": "Bearer key-a" }, 401, "Invalid API key"],
    ["unset", "/a", BOB, 403, "Unauthorized consumer"],
  ])("%s %s %j", async (site, path, headers, status, rest) => {
    const response = await ask(site, path, headers);
    expect(outcome(response)).toEqual([status, `Request denied by Key Auth check. ${rest}`]);
    expect(response.headers["www-authenticate"]).toBe("Key realm=MSE Gateway");
  });

  test("a header beats the query, which is decoded, and the key goes on", async () => {
    expect(consumerOf(await ask("key", "/?api%6Bey=key%20b"))).toBe(BOB_AS_SENT);
    expect((await ask("key", "/?apikey=wrong", ADA)).json().headers).toMatchObject(ADA);
  });

  test("it guards flares and WebSockets, and a flare sees the consumer", async () => {
    expect(outcome(await ask("flares", "/who", ADA))).toEqual([200, "ada"]);
    expect((await ask("flares", "/who")).status).toBe(401);
    const connect = (headers) => openSocket(node.url, "/echo", { headers: { host: "flares.test", ...headers } });
    await expect(connect({})).rejects.toThrow();
    (await connect(ADA)).socket.terminate();
  });

  test("a credential may be a secret, and one that is deployed later admits nobody until then", async () => {
    const as = async (key) => consumerOf(await ask("secret", "/", { "x-api-key": key }));
    expect([await as("from-file"), await as("later"), await as("deployed")]).toEqual(["given", 401, 401]);
    await bench.command(node.folder, ["secret", "set", "later", "--domain", "secret.test"], { input: "deployed" });
    await until(async () => (await as("deployed")) === "later");
  });

  test("rejections are counted", async () => {
    const { text } = await node.api("../metrics", undefined, { path: "/metrics" });
    expect(text).toContain(
      'edged_policy_rejections_total{site="query.test",filter="key-auth",policy="key-auth",code="401"} 1\n',
    );
  });
});

describe("basic-auth", () => {
  test.each([
    [{}, 401, "No Basic Authentication information found."],
    [{ authorization: "Bearer x" }, 401, "No Basic Authentication information found."],
    [{ authorization: "Basic !!" }, 401, "Invalid username and/or password."],
    [basicOf("ada"), 401, "Invalid username and/or password."],
    [basicOf("eve:x"), 401, "Invalid username and/or password."],
    [basicOf("ada:pä"), 401, "Invalid username and/or password."],
    [basicOf("bob:x"), 403, "Unauthorized consumer."],
  ])("%j", async (headers, status, rest) => {
    const response = await ask("basic", "/a", headers);
    expect(outcome(response)).toEqual([status, `Request denied by Basic Auth check. ${rest}`]);
    expect(response.headers["www-authenticate"]).toBe("Basic realm=MSE Gateway");
  });

  test("the scheme has any case, and a password any colons", async () => {
    const authorization = basicOf("ada:pä:ss").authorization.replace("Basic", "bASIC");
    expect(consumerOf(await ask("basic", "/a", { authorization }))).toBe("ada");
  });

  test("the single-user shape", async () => {
    expect(consumerOf(await ask("single", "/", basicOf("ada:pw")))).toBe("nobody");
    const response = await ask("single", "/", basicOf("ada:no"));
    expect(outcome(response)).toEqual([401, "Authentication required"]);
    expect(response.headers).toMatchObject({
      "content-type": "text/plain",
      "www-authenticate": 'Basic realm="Restricted Area"',
    });
  });
});

describe("hmac-auth", () => {
  const KEY = { "x-ca-key": "harbor" };
  const FORM = { "content-type": "application/x-www-form-urlencoded" };
  const sign = (text) => ({
    "x-ca-signature": createHmac("sha256", "tide-pool-42").update(text.replaceAll("#", "\n")).digest("base64"),
  });
  const md5 = (text) => createHash("md5").update(text).digest("base64");

  test.each([
    ["GET", "/v1/boats", { accept: "application/json" }, undefined, "8XsSRWIgj6Ha9LnFnzwlLPSAnG88+zy4QN5moX3IkE0="],
    [
      "POST",
      "/v1/berths?zone=b%20c&dry&zone=x",
      { ...FORM, "x-ca-timestamp": "1767225600000", "x-ca-signature-headers": "X-Ca-Timestamp,x-ca-key,x-trace" },
      "name=sea+fox&zone=q",
      "uVqqaOocvF2A2qRqRW8jIlOe7Hli72BKr+TZs2HslWw=",
    ],
    [
      "PUT",
      "/v1/boats/7",
      {
        accept: "*/*",
        "content-md5": "pl1WQIxm4kwWmbBEf8aJrA==",
        "content-type": "application/json",
        date: "Thu, 01 Jan 2026 00:00:00 GMT",
        "x-ca-signature-method": "HmacSHA1",
        "x-ca-signature-headers": "x-ca-signature-method,date",
      },
      '{"knots":12}',
      "tYR5w+20Q9LU5ucANzWMbhQ798I=",
    ],
  ])("the vector for %s %s", async (method, path, headers, body, signature) => {
    const response = await ask("hmac", path, { ...KEY, ...headers, "x-ca-signature": signature }, { method, body });
    expect([consumerOf(response), response.json().body]).toEqual(["ada", body ?? ""]);
  });

  test("the path is signed as sent, and names in either case", async () => {
    const headers = { ...KEY, "x-ca-signature-headers": "X-b,x-A", "x-a": "1" };
    for (const text of ["GET#####x-a:1#x-b:#//%61?a%20b&k", "GET#####X-b:#x-A:1#//%61?a%20b=&k="]) {
      expect(consumerOf(await ask("hmac", "//%61?k=&a%20b", { ...headers, ...sign(text) }))).toBe("ada");
    }
  });

  test.each([
    ["hmac", "/", {}, undefined, 401, "Invalid Key"],
    ["hmac", "/", { "x-ca-key": "other" }, undefined, 401, "Invalid Key"],
    ["hmacs", "/a", KEY, undefined, 403, "Unauthorized Consumer"],
    ["hmacs", "/b", KEY, undefined, 401, "Invalid Key"],
    ["dated", "/", KEY, undefined, 401, "Empty Signature"],
    ["dated", "/", { ...KEY, ...sign("") }, undefined, 400, "Invalid Date"],
    ["dated", "/", { ...KEY, ...sign(""), date: "soon" }, undefined, 400, "Invalid Date"],
    ["dated", "/", { ...KEY, ...sign(""), "x-ca-timestamp": "1000000000" }, undefined, 400, "Invalid Date"],
    ["hmac", "/", { ...KEY, ...sign(""), "content-md5": "x" }, "body", 400, "Invalid Signature"],
    ["hmac", "/", { ...KEY, ...sign("POST##x###/"), "content-md5": "x" }, "body", 400, "Invalid Content-MD5"],
    [
      "hmac",
      "/",
      { ...KEY, ...sign(`GET##${md5("")}###/`), "content-md5": md5("") },
      undefined,
      400,
      "Invalid Content-MD5",
    ],
    ["hmac", "/", { ...KEY, ...FORM, "content-md5": "x" }, "a=1", 400, "Invalid Content-MD5"],
    ["hmac", "/", { ...KEY, ...FORM }, "a".repeat(1001), 413, "Payload Too Large"],
  ])("%s %s %j is refused", async (site, path, headers, body, status, text) => {
    expect(outcome(await ask(site, path, headers, { body }))).toEqual([status, text]);
  });

  test("a form over 32 MiB is refused unread", async () => {
    const head = `POST / HTTP/1.1\r\nHost: hmac.test\r\nx-ca-key: harbor\r\ncontent-type: ${FORM["content-type"]}\r\n`;
    const sent = `${head}content-length: ${32 * 1024 * 1024 + 1}\r\nconnection: close\r\n\r\n`;
    expect(await rawExchange(node.url, sent)).toMatch(/^HTTP\/1.1 413 .*\r\n\r\nRequest Body Too Large$/s);
  });

  test("a mismatch shows the server's string, as text that a header can hold", async () => {
    const { headers } = await ask("hmac", "/x?a=%0d%0ab", { ...KEY, ...sign("") });
    expect(headers["x-ca-error-message"]).toBe("Server StringToSign:`GET#####/x?a=##b`");
  });

  test("the time may be in any of its forms", async () => {
    const now = new Date();
    const [weekday, day, month, year, clock] = now.toUTCString().replace(",", "").split(" ");
    const long = now.toLocaleDateString("en", { weekday: "long", timeZone: "UTC" });
    const dates = [
      now.toUTCString(),
      `${now.toUTCString()}+00:00`,
      `${long}, ${day}-${month}-${year.slice(2)} ${clock} GMT`,
    ];
    for (const date of [...dates, `${weekday} ${month} ${day.replace(/^0/, " ")} ${clock} ${year}`]) {
      expect([date, consumerOf(await ask("dated", "/", { ...KEY, date, ...sign(`GET####${date}#/`) }))]).toEqual([
        date,
        "nobody",
      ]);
    }
    for (const stamp of [+now, Math.floor(now / 1000)]) {
      expect((await ask("dated", "/", { ...KEY, "x-ca-timestamp": stamp, ...sign("GET#####/") })).status).toBe(200);
    }
  });

  test("a rule may allow, bring its own credentials, or be disabled", async () => {
    const as = async (key, path) =>
      consumerOf(await ask("hmacs", path, { "x-ca-key": key, ...sign(`GET#####${path}`) }));
    expect([await as("pier", "/a"), await as("own", "/b"), await as("none", "/c")]).toEqual([
      "bob",
      "nobody",
      "nobody",
    ]);
  });
});

test("check names the file, line and field of each policy's mistake", async () => {
  const filters = [
    keyAuth({ _rules_: [{ _match_route_: ["shop/z"], allow: ["adda"] }] }),
    keyAuth({ key: ["x"] }),
    {
      use: "ai-data-masking",
      config: {
        replace_roles: [
          { regex: "(", type: "hash" },
          { regex: "%{MOBIL}", type: "hash" },
        ],
      },
    },
    { use: "rate-limit", config: { limits: [{ max_value: 1, seconds: 1, conditions: ["req.method = GET"] }] } },
    {
      use: "3scale-auth",
      config: {
        api: "v1",
        backend: { upstream: { name: "b", url: "http://127.0.0.1:1" } },
        services: [
          { id: "1", token: "t", credentials: { app_id: [{ header: { keys: ["k"], ops: [{ or: ["revers"] }] } }] } },
        ],
      },
    },
    { use: "ext-auth", config: { http_service: { endpoint: { service_name: "auth" } } } },
    { use: "basic-auth", config: { consumers: [{ name: "a", credential: 7 }] } },
    { use: "key-auth", resource: "plugin.yaml" },
  ];
  const broken = structuredClone(pasted);
  broken.spec.matchRules.unshift({ ingress: ["c"], configDisable: true });
  broken.spec.matchRules[1].config.allow = ["eve"];
  const files = {
    "node.yaml": nodeYaml({ sites: [{ domains: ["*"], routes, filters }] }),
    "plugin.yaml": stringify(broken),
  };
  const { code, stderr } = await bench.command(bench.folder(files), ["check"]);
  const lineOf = (file, text) => files[file].split("\n").findIndex((line) => line.includes(text)) + 1;
  expect(code).toBe(2);
  for (const expected of [
    `node.yaml:${lineOf("node.yaml", "shop/z")}:19: sites[0].filters[0].config._rules_[0]._match_route_[0]: the site has no route named "shop/z"`,
    'filters[1].config.key: unknown key; the nearest valid key is "keys"',
    "filters[2].config.replace_roles[0].regex: is not a regular expression",
    "replace_roles[1].regex: there is no GROK pattern MOBIL; the nearest is MOBILE",
    "filters[3].config.limits[0].conditions[0]: must be <attribute> == <literal>",
    'credentials.app_id[0].header.ops[0].or[0]: there is no operation "revers"; the nearest is "reverse"',
    "filters[5].config.http_service.endpoint.path_prefix: is required in envoy mode",
    "consumers[0].credential: must be text, but YAML reads it as a number; put it in quotes",
    `plugin.yaml:${lineOf("plugin.yaml", "- eve")}:13: spec.matchRules[1].config.allow[0]: no consumer is named "eve"`,
  ]) {
    expect(stderr).toContain(expected);
  }
});

test("the manual has a valid sample of every policy", async () => {
  const samples = readFileSync(`${ROOT}/docs/policies.md`, "utf8").matchAll(/```yaml\n(.*?)```/gs);
  const filters = Array.from(samples, ([, text]) => parse(text)).flat();
  const folder = bench.folder({ "node.yaml": nodeYaml({ sites: [{ domains: ["*"], filters }] }) });
  const { policies, warnings } = JSON.parse((await bench.command(folder, ["check", "--json"])).stdout);
  expect([new Set(policies.map(({ use }) => use)).size, warnings]).toEqual([10, []]);
});
