import { describe, expect, test } from "bun:test";
import { exportJWK, generateKeyPair, SignJWT, UnsecuredJWT } from "jose";
import { buildGuest } from "../support/filters.ts";
import { serveHttp } from "../support/http.ts";
import { workbench } from "../support/node.ts";
import { outcome, policyNode } from "../support/policies.ts";
import { until } from "../support/wait.ts";

const bench = workbench();

const keyPairs = await Promise.all([0, 1].map(() => generateKeyPair("ES256")));
const jwks = await Promise.all(
  keyPairs.map(async ({ publicKey }, kid) => ({ ...(await exportJWK(publicKey)), kid: `${kid}` })),
);
const published = { keys: [jwks[0]] };
const PORTA = {
  backend_authentication_type: "service_token",
  backend_authentication_value: "fetched",
  proxy: { proxy_rules: [{ http_method: "GET", pattern: "/porta", delta: 3 }] },
};

/** Plays every server that a policy calls. The verdict is whatever follows "say-" in the request. */
const calls = [];
const service = await serveHttp(async (incoming, outgoing) => {
  const { method, url, headers } = incoming;
  calls.push({ method, url, headers, body: Buffer.concat(await incoming.toArray()).toString() });
  if (url === "/jwks") return outgoing.end(JSON.stringify(published));
  if (url.includes("latest.json")) return outgoing.end(JSON.stringify({ proxy_config: { content: PORTA } }));
  const verdict = /say-(\w+)/.exec(`${url} ${headers.authorization}`)?.[1] ?? "200";
  if (verdict === "nothing") return;
  if (verdict === "spent") return outgoing.writeHead(409, { "3scale-rejection-reason": "limits_exceeded" }).end();
  outgoing.writeHead(Number(verdict), ["x-user", "ada", "x-user", "second", "x-why", "because"]).end("the verdict");
});
const lastCall = () => calls.at(-1);

const extAuth = ({ endpoint, http_service, ...rest } = {}) => ({
  use: "ext-auth",
  config: {
    http_service: {
      timeout: 20_000,
      endpoint: { service_name: "auth", ...(endpoint ?? { path_prefix: "/check/" }) },
      ...http_service,
    },
    ...rest,
  },
});
const admin = {
  match_rule_domain: "*.test:8080",
  match_rule_method: ["get"],
  match_rule_path: "/admin",
  match_rule_type: "prefix",
};
const upstream = { name: "outbound|443||auth", url: "https://backend.test/base?via=edge", timeout: 20_000 };
const header = (keys, ops) => ({ header: { keys, ops } });
const scaleService = {
  id: "42",
  token: "static",
  credentials: {
    user_key: [{ query_string: { keys: ["user_key"] } }, header(["User_Key"])],
    app_id: [
      header(
        ["authorization"],
        [{ split: { separator: " ", max: 2 } }, { drop: { head: 1 } }, "base64_urlsafe", { split: { max: 2 } }],
      ),
      { filter: { path: ["envoy.filters.http.jwt_authn", "0"], keys: ["azp", "aud"] } },
      header(["app_id"]),
    ],
    app_key: [header(["app_key"])],
  },
  mapping_rules: [
    { method: "get", pattern: "/products/", usages: [{ name: "products", delta: 1 }] },
    {
      method: "any",
      pattern: "/products/{id}/sold$",
      usages: [
        { name: "sales", delta: 1 },
        { name: "products", delta: 1 },
      ],
      last: true,
    },
    { method: "GET", pattern: "/products", usages: [{ name: "hits", delta: 1 }] },
    { method: "GET", pattern: "/find?a={x}&a=1", usages: [{ name: "finds", delta: 2 }] },
  ],
};
const scale = (config, services = [scaleService]) => ({
  use: "3scale-auth",
  config: { api: "v1", backend: { upstream }, services, ...config },
});
const system = { upstream: { ...upstream, url: "https://porta.test" }, token: "access" };
const jwtAuth = {
  use: "jwt-auth",
  config: {
    providers: [
      { issuer: "https://remote.test", audiences: ["shop"], jwks_uri: `${service.url}/jwks` },
      { issuer: "inline", jwks: { keys: jwks } },
      { issuer: "shared", secret: "a shared secret of thirty-two bytes" },
    ],
    claims_to_headers: { sub: "X-User", "org.roles": "x-roles" },
  },
};

const { node, ask } = await policyNode(
  bench,
  {
    envoy: extAuth({
      http_service: {
        authorization_request: {
          allowed_headers: [{ prefix: "X-Keep" }, { regex: "ODD$" }],
          headers_to_add: { "x-keep-b": 7, authorization: "own" },
        },
        authorization_response: {
          allowed_upstream_headers: [{ exact: "X-User" }],
          allowed_client_headers: [{ suffix: "-why" }],
        },
      },
      status_on_error: 418,
    }),
    forward: extAuth({
      endpoint: { path: "/verify", request_method: "post", service_host: "auth.inner" },
      http_service: {
        endpoint_mode: "forward_auth",
        authorization_request: { with_request_body: true, max_request_body_bytes: 10 },
      },
      failure_mode_allow: true,
      failure_mode_allow_header_add: true,
    }),
    early: extAuth({ endpoint: { path: "/old", service_source: "k8s", service_port: "8090", service_name: "old" } }),
    hasty: extAuth({ http_service: { timeout: 50 } }),
    down: extAuth({ endpoint: { service_name: "127.0.0.1", service_port: 1, path_prefix: "/" } }),
    black: extAuth({ match_type: "blacklist", match_list: [{}, admin] }),
    white: extAuth({
      match_type: "whitelist",
      match_list: [{}, { match_rule_path: "/open", match_rule_type: "prefix" }],
    }),
    jwt: jwtAuth,
    claims: { filters: [jwtAuth, scale(), { module: "puppet.wasm" }] },
    scale: { domains: ["*.scale.test"], filters: [scale({}, [{ ...scaleService, authorities: ["api?.scale.test"] }])] },
    silent: scale({ backend: { upstream: { ...upstream, timeout: 50 } } }),
    porta: scale({ system }),
    tokenless: scale({ system: { ...system, upstream: { name: "dead", url: "http://127.0.0.1:1" } } }, [
      { ...scaleService, token: undefined },
    ]),
    through: scale({ passthrough_metadata: true }),
  },
  {
    config: { upstreams: { auth: service.url, "old.default.svc.cluster.local": service.url } },
    files: { "puppet.wasm": await buildGuest("proxy-wasm") },
  },
);

describe("ext-auth", () => {
  test("in envoy mode it asks with the client's method and path, and passes on what the service grants", async () => {
    const headers = {
      authorization: "Bearer t",
      "x-keep-a": "1",
      "x-keep-b": "1",
      "x-odd": "1",
      "x-other": "1",
      "x-user": "root",
    };
    const response = await ask("envoy", "/a/../b%2Fc/?q=//", headers, { method: "DELETE" });
    expect(lastCall()).toMatchObject({ method: "DELETE", url: "/check/b%2Fc/?q=//" });
    expect(lastCall().headers).toMatchObject({
      host: "auth",
      authorization: "Bearer t",
      "x-keep-a": "1",
      "x-keep-b": "7",
      "x-odd": "1",
    });
    expect(lastCall().headers["x-other"]).toBeUndefined();
    expect([response.json().headers["x-user"], response.json().headers["x-why"]]).toEqual(["ada", undefined]);
    await ask("envoy", "/b/");
    expect(lastCall().url).toBe("/check/b");
  });

  test("in forward_auth mode it describes the request in headers, and may send its body", async () => {
    const response = await ask(
      "forward",
      "/a?b",
      { "x-envoy-auth-failure-mode-allowed": "true" },
      { method: "PUT", body: "small" },
    );
    expect(lastCall()).toMatchObject({ method: "POST", url: "/verify", body: "small" });
    expect(lastCall().headers).toMatchObject({
      ...{
        host: "auth.inner",
        "x-forwarded-proto": "http",
        "x-forwarded-host": "forward.test",
        "x-forwarded-method": "PUT",
      },
      ...{ "x-forwarded-uri": "/a?b", "x-original-method": "PUT", "x-original-uri": "/a?b" },
    });
    expect([response.json().body, response.json().headers["x-envoy-auth-failure-mode-allowed"]]).toEqual([
      "small",
      undefined,
    ]);
    const before = calls.length;
    expect([(await ask("forward", "/", {}, { body: "over ten bytes" })).status, calls.length]).toEqual([413, before]);
  });

  test("the early shape finds its service by source, and adds no headers", async () => {
    await ask("early", "/a");
    expect(lastCall()).toMatchObject({ method: "GET", url: "/old", headers: { host: "old" } });
    expect(lastCall().headers["x-forwarded-uri"]).toBeUndefined();
  });

  test.each([
    ["envoy", "401", 401, "the verdict", undefined, "because"],
    ["envoy", "204", 204, "", undefined, "because"],
    ["early", "302", 302, "the verdict", "ada, second", "because"],
    ["envoy", "503", 418, "the verdict", undefined, "because"],
    ["early", "500", 403, "the verdict", "ada, second", "because"],
    ["hasty", "nothing", 403, "", undefined, undefined],
    ["down", "200", 403, "", undefined, undefined],
  ])("%s, when the service says %s", async (site, verdict, ...expected) => {
    const response = await ask(site, "/", { authorization: `say-${verdict}` });
    expect([...outcome(response), response.headers["x-user"], response.headers["x-why"]]).toEqual(expected);
  });

  test("failure_mode_allow forgives an error, which is logged, and not a refusal", async () => {
    const { headers } = (await ask("forward", "/", { authorization: "say-507" })).json();
    await node.logged("failed: it answered 507");
    expect(headers["x-envoy-auth-failure-mode-allowed"]).toBe("true");
    expect((await ask("forward", "/", { authorization: "say-401" })).status).toBe(401);
  });

  test.each([
    ["black.test:8080", "GET", "/admin", 401],
    ["BLACK.test.", "GET", "//%61dmin", 401],
    ["black.test:1", "HEAD", "/x%2F..%2Fadmin", 401],
    ["black.test:8080", "DELETE", "/admin", 200],
    ["black.test:8080", "GET", "/other", 200],
    ["white.test", "GET", "/open/a", 200],
    ["white.test", "GET", "/open/../admin", 401],
    ["white.test", "GET", "/open%2F..%2Fadmin", 401],
    ["white.test", "GET", "/admin?/open", 401],
  ])("match_list: %s %s %s", async (host, method, path, status) => {
    expect((await ask("", path, { host, authorization: "say-401" }, { method })).status).toBe(status);
  });
});

const signed = (claims, kid = 0) =>
  new SignJWT(claims).setProtectedHeader({ alg: "ES256", kid: `${kid}` }).sign(keyPairs[kid].privateKey);
const withSecret = (claims, secret) =>
  new SignJWT(claims).setProtectedHeader({ alg: "HS256" }).sign(Buffer.from(secret));
const bearing = async (token) => ({ authorization: `Bearer ${await token}` });
const REMOTE = { iss: "https://remote.test", aud: "shop" };

describe("jwt-auth", () => {
  test("claims become headers in place of the client's", async () => {
    const token = await bearing(signed({ ...REMOTE, org: { roles: ["a", "b"] } }));
    const { headers } = (await ask("jwt", "/", { ...token, "x-user": "root", "x-roles": "root" })).json();
    expect([headers["x-user"], headers["x-roles"]]).toEqual([undefined, '["a","b"]']);
    const shared = await bearing(withSecret({ iss: "shared", sub: "ada" }, jwtAuth.config.providers[2].secret));
    expect((await ask("jwt", "/", shared)).json().headers["x-user"]).toBe("ada");
  });

  test("any failure is 401", async () => {
    const tokens = [
      "not.a.token",
      signed({ ...REMOTE, aud: "other" }),
      signed({ ...REMOTE, exp: 1 }),
      signed({ ...REMOTE, nbf: 2 ** 32 }),
      signed({ iss: "stranger" }),
      signed({ iss: "shared" }),
      withSecret({ iss: "shared" }, "wrong"),
      withSecret({ iss: "inline" }, JSON.stringify(jwks[0])),
      new UnsecuredJWT({ iss: "inline" }).encode(),
    ];
    for (const headers of [{}, ...(await Promise.all(tokens.map(bearing)))]) {
      const response = await ask("jwt", "/", headers);
      expect([response.status, response.headers["www-authenticate"]]).toEqual([401, "Bearer"]);
    }
  });

  test("a key set is cached, and fetched again for a key that it lacks", async () => {
    expect(calls.filter(({ url }) => url === "/jwks").length).toBe(1);
    const rotated = await bearing(signed(REMOTE, 1));
    expect((await ask("jwt", "/", rotated)).status).toBe(401);
    published.keys = jwks;
    await until(async () => (await ask("jwt", "/", rotated)).status === 200);
  });

  test("3scale and Proxy-Wasm find the claims", async () => {
    const script = "request property metadata.filter_metadata.envoy.filters.http.jwt_authn.https://remote.test.azp";
    await ask("claims", "/products", { ...(await bearing(signed({ ...REMOTE, azp: "the-app" }))), "x-do": script });
    expect(lastCall().url).toContain("&app_id=the-app&usage");
    await node.logged("property: the-app");
  });
});

describe("3scale-auth", () => {
  const reported = async (path, headers, options) => {
    const response = await ask("api1.scale", path, headers, options);
    expect([response.status, response.headers["powered-by"]]).toEqual([200, "3scale"]);
    return /service_token=static&(.*)&via=edge$/.exec(lastCall().url)[1];
  };

  test("it reports credentials and summed usage", async () => {
    expect(await reported("/products/1/sold?user_key=a%26b", { app_id: "loses" })).toBe(
      "user_key=a%26b&usage[products]=2&usage[sales]=1",
    );
    expect(lastCall().url).toStartWith("/base/transactions/authrep.xml?service_id=42&");
    expect(lastCall().headers).toMatchObject({
      host: "backend.test",
      "3scale-options": "no_body=1&rejection_reason_header=1",
    });
    const basic = { authorization: `Basic ${btoa("id:key:more")}`, app_key: "loses" };
    expect(await reported("/products/1/sold/x", basic)).toBe(
      "app_id=id&app_key=key%3Amore&usage[products]=1&usage[hits]=1",
    );
    const fallback = { authorization: "Basic !", app_id: "id", app_key: "key" };
    expect(await reported("/find?a=1&a=z", fallback)).toBe("app_id=id&app_key=key&usage[finds]=2");
  });

  test.each([
    ["api12.scale", "/products?user_key=k", 403, "Unknown service\n"],
    ["api.scale", "/products", 403, "Authentication parameters missing\n"],
    ["api.scale", "/find?a=1&user_key=k", 404, "No Mapping Rule matched\n"],
    ["tokenless", "/products?user_key=k", 403, "Authentication failed\n"],
    ["silent", "/products?user_key=say-nothing", 502, "Bad Gateway\n"],
    ["api.scale", "/products?user_key=say-spent", 429, "Usage limit exceeded\n"],
    ["api.scale", "/products?user_key=say-403", 403, "Authentication failed\n"],
    ["api.scale", "/products?user_key=say-500", 403, "Authentication failed\n"],
  ])("%s %s", async (site, path, ...expected) => {
    expect(outcome(await ask(site, path))).toEqual(expected);
  });

  test("Porta's token wins, and its rules follow the static ones", async () => {
    await until(async () => (await ask("porta", "/porta?user_key=k")).status === 200);
    expect(lastCall().url).toContain("service_token=fetched&user_key=k&usage[Hits]=3");
    expect(calls.map(({ url }) => url)).toContain(
      "/admin/api/services/42/proxy/configs/production/latest.json?access_token=access",
    );
    expect(node.stdout).not.toMatch(/access_token|service_token/);
  });

  test("passthrough_metadata makes no call", async () => {
    const before = calls.length;
    const { headers } = (
      await ask("through", "/products", { app_id: "id", app_key: "key", "x-3scale-user-key": "forged" })
    ).json();
    expect(Object.fromEntries(Object.entries(headers).filter(([name]) => name.startsWith("x-3scale")))).toEqual({
      ...{ "x-3scale-app-id": "id:key", "x-3scale-cluster-name": upstream.name, "x-3scale-upstream-url": upstream.url },
      ...{
        "x-3scale-timeout": "20000",
        "x-3scale-service-id": "42",
        "x-3scale-service-token": "static",
        "x-3scale-usages": '{"hits":1}',
      },
    });
    expect(calls.length).toBe(before);
  });
});
