/** What stands around a real node: load balancers in front, and all kinds of origin behind. */
import { afterAll, describe, expect, test } from "bun:test";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import http from "node:http";
import net from "node:net";
import { join } from "node:path";
import tls from "node:tls";
import { connect, mirror, rawExchange, serveHttp } from "../support/http.ts";
import { exchange, openSession, serveHttp2 } from "../support/http2.ts";
import { nodeYaml, workbench, writeFiles } from "../support/node.ts";
import { probe, probeAt } from "../support/probe.ts";
import { makeCertificate } from "../support/tools.ts";
import { repeat, until } from "../support/wait.ts";
import { sayer } from "../support/wasm.ts";

const bench = workbench();
const echo = await serveHttp(mirror);
const portOf = (url) => Number(new URL(url).port);

describe("an origin that authenticates connections", async () => {
  const users = new Map();
  const origin = await serveHttp(({ socket, headers }, outgoing) => {
    if (!users.has(socket)) socket.once("close", () => users.delete(socket));
    users.set(socket, headers.authorization?.split(" ")[1] ?? users.get(socket));
    outgoing.end(users.get(socket) ?? "nobody");
  });
  const node = await bench.serve(
    { probe: probe({ allowed_fetch_urls: [origin.url] }) },
    { origin: origin.url },
    { listen: { threads: 1 } },
  );
  const strangers = async () => new Set(await repeat(8, 4, async () => (await node.request("/")).text));

  test.each(["NTLM", "Negotiate", "ntlm"])(
    "keeps one signed in by %s to its client, and closes it with that",
    async (scheme) => {
      await strangers();
      const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
      expect((await node.request("/", { agent, headers: { authorization: `${scheme} ada` } })).text).toBe("ada");
      expect(await strangers()).toEqual(new Set(["nobody"]));
      expect((await node.request("/", { agent })).text).toBe("ada");
      agent.destroy();
      await until(() => ![...users.values()].includes("ada"));
    },
  );

  test("does the same for an HTTP/2 client", async () => {
    const session = openSession(node.url);
    await exchange(session, { authorization: "NTLM bob" });
    expect([await strangers(), (await exchange(session, {})).text]).toEqual([new Set(["nobody"]), "bob"]);
  });

  test("never hands one that a guest's fetch has signed in to the next", async () => {
    const fetched = async (options) =>
      JSON.parse(await probeAt(node, "/probe").one("beam_fetch", origin.url, options)).body;
    expect([await fetched(JSON.stringify({ headers: { authorization: "NTLM cy" } })), await fetched("")]).toEqual([
      "cy",
      "nobody",
    ]);
  });
});

describe("behind a trusted proxy", async () => {
  const filters = [
    { use: "rate-limit", config: { limits: [{ max_value: 2, seconds: 86_400, variables: ["req.ip"] }] } },
  ];
  const node = await bench.start({
    listen: { trusted_proxies: ["127.0.0.1", "10.0.0.0/8"] },
    log: { access: true },
    sites: [{ domains: ["*"], origin: echo.url, filters }],
  });

  test.each([
    ["198.51.100.7", ["198.51.100.7:50001", "198.51.100.7:50002, 10.0.0.1:80", "::ffff:198.51.100.7"]],
    ["2001:db8::7", ["[2001:db8::7]:50001", "[2001:DB8:0::7]", "2001:db8::7"]],
  ])("%s is one client however its hop is written", async (address, chains) => {
    const responses = await Array.fromAsync(chains, (chain) =>
      node.request(`/${address}`, { headers: { "x-forwarded-for": chain } }),
    );
    expect(responses.map(({ status }) => status)).toEqual([200, 200, 429]);
    expect(responses[0].json().headers["x-forwarded-for"]).toBe(`${address}, 127.0.0.1`);
    expect((await node.logged(`/${address}`)).client).toBe(address);
  });
});

describe("the PROXY protocol", async () => {
  const start = async (trusted_proxies) => {
    const sites = [{ domains: ["*"], origin: echo.url, tls: { cert: "a.pem", key: "a.key" } }];
    const listen = { https: "127.0.0.1:0", proxy_protocol: true, trusted_proxies };
    const folder = bench.folder({ "node.yaml": nodeYaml({ listen, sites }) });
    makeCertificate(folder, "a", "a");
    return bench.spawn(folder, ["run"]).ready();
  };
  const [node, elsewhere] = [await start(["127.0.0.1"]), await start(["10.0.0.1"])];
  const binary = (command, family, ...rest) =>
    `\r\n\r\n\0\r\nQUIT\n${String.fromCharCode(command, family, 0, rest.length, ...rest)}`;
  const GET = "GET / HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 6.6.6.6\r\nConnection: close\r\n\r\n";
  const chainIn = (text) => /"x-forwarded-for":"([^"]*)"/.exec(text)?.[1];

  /** A load balancer that sends `header` in one write with the client's first bytes. */
  async function balancer(url, header) {
    const server = net.createServer((client) =>
      client
        .on("error", () => undefined)
        .once("data", (first) => {
          const upstream = connect(url);
          upstream.write(Buffer.concat([Buffer.from(header, "latin1"), first]));
          client.pipe(upstream).pipe(client);
        }),
    );
    await once(server.listen(0, "127.0.0.1").unref(), "listening");
    return url.replace(/\d+$/, server.address().port);
  }

  test.each([
    ["PROXY TCP4 198.51.100.7 192.0.2.1 50001 443\r\n", "198.51.100.7"],
    ["PROXY TCP6 2001:DB8::7 2001:db8::1 50001 443\r\n", "2001:db8::7"],
    [binary(0x21, 0x11, 198, 51, 100, 8, 192, 0, 2, 1, 195, 81, 1, 187, 4, 0, 1, 0), "198.51.100.8"],
    ["PROXY UNKNOWN\r\n", "6.6.6.6, 127.0.0.1"],
    [binary(0x20, 0), "6.6.6.6, 127.0.0.1"],
  ])("%j makes the chain %s, in every protocol", async (header, chain) => {
    const chains = [chainIn(await rawExchange(node.url, header + GET))];
    for (const url of [node.url, node.https]) {
      const session = openSession(await balancer(url, header));
      chains.push(chainIn((await exchange(session, { "x-forwarded-for": "6.6.6.6" })).text));
    }
    expect(chains).toEqual([chain, chain, chain]);
  });

  test("may come byte by byte, ahead of a handshake", async () => {
    const socket = connect(node.https).setNoDelay(true);
    for (const byte of "PROXY TCP4 198.51.100.9 192.0.2.1 1 2\r\n")
      await new Promise((done) => socket.write(byte, done));
    const secure = tls.connect({ socket, rejectUnauthorized: false });
    secure.write(GET);
    expect(chainIn(String(Buffer.concat(await secure.toArray())))).toBe("198.51.100.9");
  });

  test("is required of a trusted proxy, and taken from nobody else", async () => {
    expect(await rawExchange(node.url, GET).catch(() => "")).toBe("");
    await node.logged("does not begin with a PROXY header");
    expect(await rawExchange(elsewhere.url, `PROXY TCP4 6.6.6.6 192.0.2.1 1 2\r\n${GET}`)).toStartWith("HTTP/1.1 400 ");
    expect(chainIn(await rawExchange(elsewhere.url, GET))).toBe("127.0.0.1");
    expect(chainIn((await exchange(openSession(elsewhere.https), {})).text)).toBe("127.0.0.1");
  });
});

describe("origins and domains", async () => {
  const socketPath = join(bench.folder(), "app.sock");
  const onSocket = http.createServer(mirror).listen(socketPath);
  afterAll(() => onSocket.close());
  const node = await bench.start({
    sites: [
      {
        domains: ["based"],
        origin: `${echo.url}/base/`,
        routes: [{ path: "/v2/*", origin: `${(await serveHttp2(mirror)).url}/two` }],
      },
      { domains: ["unix"], origin: `unix:${socketPath}`, preserve_host: false },
      { domains: ["missing"], origin: `unix:${socketPath}.gone` },
      { domains: ["Bücher.example", "*.пример.test"], origin: echo.url },
    ],
  });
  const at = (host, path = "/", options = {}) => node.request(path, { headers: { host }, ...options });

  test.each([
    ["/", "/base/"],
    ["/a?b=/..", "/base/a?b=/.."],
    ["/../%2e%2e/a", "/base/a"],
    ["/v2/a", "/two/v2/a"],
  ])("%s goes behind the base path as %s", async (path, url) => {
    expect((await at("based", path)).json().url).toBe(url);
  });

  test.each(["/..%2fsecret", "/a%2F..%2F..%2Fsecret", "/..\\secret", "/..;/secret"])(
    "%s cannot leave the base path",
    async (path) => {
      expect((await at("based", path)).error).toBe("bad-request");
    },
  );

  test("a Unix socket is an origin, and one that is missing is named in the log", async () => {
    expect((await at("unix", "/a", { body: "b" })).json()).toMatchObject({
      url: "/a",
      body: "b",
      headers: { host: "localhost" },
    });
    expect((await at("missing")).status).toBe(502);
    await node.logged(/app\.sock\.gone.*ENOENT/);
  });

  test("a deployment cannot name a Unix socket", async () => {
    await expect(
      node.deploy(sayer("a"), { domain: "a.test", name: "a", origin: `unix:${socketPath}` }),
    ).rejects.toThrow("Unix socket");
  });

  test("a domain in Unicode is served, and deployed to, under its punycode", async () => {
    expect([(await at("xn--bcher-kva.example")).status, (await at("a.xn--e1afmkfd.test")).status]).toEqual([200, 200]);
    await node.deploy(sayer("hallo"), { domain: "bücher.example", name: "a", routes: ["/hallo"] });
    expect((await at("xn--bcher-kva.example", "/hallo")).text).toBe("hallo");
  });
});

test("max_header_bytes holds in every protocol, and a reload changes it", async () => {
  const sites = [{ domains: ["*"], flares: { a: { module: "a.wasm" } }, routes: [{ path: "/", flare: "a" }] }];
  const node = await bench.start({ listen: { max_header_bytes: 2048 }, sites }, { "a.wasm": sayer("a") });
  const statuses = async (length) => {
    const headers = { "x-long": "x".repeat(length) };
    return [(await node.request("/", { headers })).status, (await exchange(openSession(node.url), headers)).status];
  };
  expect([await statuses(1800), await statuses(2100)]).toEqual([
    [200, 200],
    [431, 431],
  ]);
  await node.reload({ "node.yaml": nodeYaml({ listen: { max_header_bytes: 60_000 }, sites }) });
  expect(await statuses(50_000)).toEqual([200, 200]);
});

test("a chain is served in order however its file has it, also to a name with a trailing dot", async () => {
  const folder = bench.folder();
  const issue = (name, issuer, extension) => {
    const key = `-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ${name}.key`;
    const signer = issuer ? ` -CA ${issuer}.pem -CAkey ${issuer}.key` : "";
    const command = `req -x509 ${key} -subj /CN=${name} -addext ${extension} -out ${name}.pem${signer}`;
    execFileSync("openssl", command.split(" "), { cwd: folder, stdio: "ignore" });
    return readFileSync(join(folder, `${name}.pem`), "utf8");
  };
  const isAuthority = "basicConstraints=critical,CA:TRUE";
  const chain = [
    issue("root", undefined, isAuthority),
    issue("middle", "root", isAuthority),
    issue("leaf", "middle", "subjectAltName=DNS:b.test"),
  ];
  makeCertificate(folder, "a", "a.test");
  const sites = [
    { domains: ["a.test"], tls: { cert: "a.pem", key: "a.key" } },
    { domains: ["b.test"], tls: { cert: "chain.pem", key: "leaf.key" } },
  ];
  writeFiles(folder, {
    "chain.pem": chain.join(""),
    "node.yaml": nodeYaml({ listen: { https: "127.0.0.1:0" }, sites }),
  });
  const node = await bench.spawn(folder, ["run"]).ready();
  for (const servername of ["b.test", "B.test."]) {
    const socket = tls.connect({
      host: "127.0.0.1",
      port: portOf(node.https),
      servername,
      ca: chain[0],
      checkServerIdentity: () => undefined,
    });
    await once(socket, "secureConnect");
    expect([socket.authorized, socket.getPeerCertificate().subject.CN]).toEqual([true, "leaf"]);
    socket.destroy();
  }
});
