import { describe, expect, test } from "bun:test";
import { freePort } from "../support/http.ts";
import { nodeYaml, workbench } from "../support/node.ts";
import { outcome, policyNode } from "../support/policies.ts";
import { startRedis, testWith } from "../support/tools.ts";
import { repeat, until } from "../support/wait.ts";

const bench = workbench();

const YEAR = 365 * 86_400;
const replay = (config) => ({ use: "replay-protection", config });
const limited = (limits, config) => ({ use: "rate-limit", config: { limits, ...config } });
const HUNDRED = [{ max_value: 100, seconds: YEAR }];
const nonce = (value) => ({ "x-higress-nonce": value });
const DEAD = { service_name: "127.0.0.1", service_port: 1 };

/** Sends 200 requests at once, to each node in turn, and counts their statuses. */
async function burst(nodes, site, headers) {
  const responses = await repeat(200, 200, (index) => nodes[index % nodes.length].ask(site, "/", headers));
  const groups = Object.groupBy(responses, ({ status }) => status);
  return Object.fromEntries(Object.entries(groups).map(([status, { length }]) => [status, length]));
}

const lone = await policyNode(bench, {
  replay: replay({ nonce_ttl: 0, reject_msg: "" }),
  custom: replay({
    force_nonce: false,
    nonce_header: "X-Once",
    nonce_ttl: 1,
    validate_base64: true,
    reject_code: 409,
    reject_msg: "Seen",
  }),
  small: replay({ max_nonces: 2, failure_mode_allow: true }),
  closed: replay({ redis: DEAD }),
  open: replay({ redis: DEAD, failure_mode_allow: true }),
  hundred: limited(HUNDRED),
  brief: limited([{ max_value: 1, seconds: 1 }]),
  several: limited([
    {
      max_value: 1,
      seconds: YEAR,
      conditions: ["req.method == GET", "req.path == /é"],
      variables: ["req.headers.x-user"],
    },
    { max_value: 4, seconds: 600, variables: ["req.ip"] },
    { max_value: 0, seconds: 1, namespace: "other" },
  ]),
  broken: limited(HUNDRED, { scope: "redis", redis: DEAD }),
});
const { ask } = lone;

describe("rate-limit", () => {
  test("a limit of 100 admits exactly 100, and a reload keeps its count", async () => {
    expect(await burst([lone], "hundred")).toEqual({ 200: 100, 429: 100 });
    const sites = structuredClone(lone.sites);
    sites.find(({ domains }) => domains[0] === "hundred.test").filters[0].config.limits = [
      { max_value: 103, seconds: YEAR },
    ];
    await lone.node.reload({ "node.yaml": nodeYaml({ sites }) });
    expect(await burst([lone], "hundred")).toEqual({ 200: 3, 429: 197 });
  });

  test("a limit needs its conditions and variables, and a refused request counts nowhere", async () => {
    const statuses = [];
    const steps = [["/%C3%A9", "a"], ["//%c3%a9", "a"], ["/%C3%A9", "b"], ["/%C3%A9"], ["/other", "a"]];
    for (const [path, user] of steps) statuses.push((await ask("several", path, user && { "x-user": user })).status);
    expect(statuses).toEqual([200, 429, 200, 200, 200]);
    const response = await ask("several", "/", { "x-forwarded-for": "192.0.2.1" });
    expect(outcome(response)).toEqual([429, "Too many requests.\n"]);
    expect(Number(response.headers["retry-after"])).toBeWithin(1, 601);
  });

  test("a window ends", async () => {
    await until(async () => (await ask("brief", "/")).status === 429);
    await until(async () => (await ask("brief", "/")).status === 200);
  });

  test("a failed store refuses", async () => {
    expect(outcome(await ask("broken", "/"))).toEqual([403, "Access forbidden.\n"]);
  });

  test("in the fleet scope, what one node has counted holds on another", async () => {
    const sites = {
      shared: limited([{ max_value: 3, seconds: 10 * YEAR, variables: ["req.headers.x-user"] }], { scope: "fleet" }),
      replay: replay(),
    };
    const [a, b] = await Promise.all(
      ["a", "b"].map((name) =>
        policyNode(bench, sites, { config: { node: { name }, cluster: { listen: "127.0.0.1:0" } } }),
      ),
    );
    await b.node.api("join", { token: (await a.node.api("invitations", { ttl_ms: 60_000 })).json().token });
    let user = 0;
    await until(async () => {
      const headers = { "x-user": ++user };
      await repeat(3, 3, () => a.ask("shared", "/", headers));
      await Bun.sleep(10 * user);
      return (await b.ask("shared", "/", headers)).status === 429;
    });
    expect((await b.ask("shared", "/", { "x-user": "new" })).status).toBe(200);
    await a.node.logged("without redis, a nonce can be replayed on each other node");
  });
});

describe("replay-protection", () => {
  test.each([
    ["replay", {}, 400, "Missing Required Header"],
    ["replay", nonce(""), 400, "Missing Required Header"],
    ["replay", nonce("1234567"), 400, "Invalid Nonce"],
    ["replay", nonce("x".repeat(129)), 400, "Invalid Nonce"],
    ["custom", { "x-once": "not_base64" }, 400, "Invalid Nonce"],
    ["closed", nonce("12345678"), 503, "The store is unavailable.\n"],
  ])("%s %j", async (site, headers, ...expected) => {
    expect(outcome(await ask(site, "/", headers))).toEqual(expected);
  });

  test("a nonce may be optional, and is free again after its time", async () => {
    expect([(await ask("custom", "/")).status, (await ask("open", "/", nonce("12345678"))).status]).toEqual([200, 200]);
    const again = () => ask("custom", "/", { "x-once": "a+b/c=d-" });
    expect((await until(async () => [await again()].find(({ status }) => status === 409))).text).toBe("Seen");
    await until(async () => (await again()).status === 200);
  });

  test("a full store refuses new nonces, whatever the failure mode", async () => {
    const statuses = [];
    for (const value of "abca") statuses.push((await ask("small", "/", nonce(value.repeat(8)))).status);
    expect(statuses).toEqual([200, 200, 503, 429]);
  });

  test("of 200 requests with one nonce exactly one is admitted, and a crash does not forget it", async () => {
    expect(await burst([lone], "replay", nonce("12345678"))).toEqual({ 200: 1, 429: 199 });
    await lone.node.stop("SIGKILL");
    const restarted = await bench.restart(lone.node);
    const response = await restarted.request("/", { headers: { host: "replay.test", ...nonce("12345678") } });
    expect(outcome(response)).toEqual([429, "Replay Attack Detected"]);
  });
});

testWith("redis-server")("with Redis two nodes are exact, and outlast its restart and its silence", async () => {
  const port = await freePort();
  let { server } = await startRedis(bench.folder(), port);
  const redis = { service_name: "cache.static", password: { secret: "redis" }, database: 2, timeout: 20_000 };
  const secrets = { redis: { value: "pw" } };
  const sites = {
    replay: { secrets, filters: [replay({ redis })] },
    hasty: { secrets, filters: [replay({ redis: { ...redis, timeout: 300 } })] },
    hundred: { secrets, filters: [limited(HUNDRED, { scope: "redis", redis })] },
  };
  const config = { upstreams: { "cache.static": `redis://127.0.0.1:${port}` } };
  const nodes = await Promise.all([0, 1].map(() => policyNode(bench, sites, { config })));
  expect(await burst(nodes, "replay", nonce("12345678"))).toEqual({ 200: 1, 429: 199 });
  expect(await burst(nodes, "hundred")).toEqual({ 200: 100, 429: 100 });
  const client = new Bun.RedisClient(`redis://:pw@127.0.0.1:${port}/2`);
  expect(await client.ttl("replay-protection:12345678")).toBeWithin(800, 901);
  client.close();

  const gives = (site, status) =>
    until(async () => (await nodes[0].ask(site, "/", nonce(crypto.randomUUID()))).status === status);
  await gives("hasty", 200);
  server.kill("SIGSTOP");
  await gives("hasty", 503);
  server.kill("SIGKILL");
  await gives("replay", 503);
  ({ server } = await startRedis(bench.folder(), port));
  await gives("replay", 200);
  await gives("hasty", 200);
});
