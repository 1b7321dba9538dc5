import { afterAll, describe, expect, test } from "bun:test";
import { once } from "node:events";
import { join } from "node:path";
import { promisify } from "node:util";
import * as grpc from "@grpc/grpc-js";
import { tagger } from "../support/filters.ts";
import { nodeYaml, workbench } from "../support/node.ts";
import { makeCertificate } from "../support/tools.ts";
import { until } from "../support/wait.ts";

const bench = workbench();
const asText = { Serialize: (text) => Buffer.from(text), Deserialize: String };
const method = (name, requestStream, responseStream) => ({
  path: `/test.Talk/${name}`,
  requestStream,
  responseStream,
  ...Object.fromEntries(
    ["request", "response"].flatMap((side) => Object.entries(asText).map(([verb, code]) => [side + verb, code])),
  ),
});
const SERVICE = {
  ask: method("ask", false, false),
  listen: method("listen", false, true),
  tell: method("tell", true, false),
  chat: method("chat", true, true),
};

const cancelled = [];
const server = new grpc.Server();
server.addService(SERVICE, {
  ask({ request, metadata }, reply) {
    if (request === "fail") reply({ code: grpc.status.NOT_FOUND, details: "no such thing" });
    else reply(null, request.toUpperCase(), metadata);
  },
  listen(call) {
    for (const word of call.request.split(" ")) call.write(word);
    if (call.request.endsWith("fail")) call.emit("error", { code: grpc.status.ABORTED, details: "midway" });
    else call.end();
  },
  tell: async (call, reply) => reply(null, (await call.toArray()).join("+")),
  chat(call) {
    call.on("data", (text) => call.write(`${text}!`)).on("end", () => call.end());
    call.on("cancelled", () => cancelled.push(call.metadata.get("who")[0]));
  },
});
afterAll(() => server.forceShutdown());

const folder = bench.folder({ "tag.wasm": tagger("t") });
const { key, cert } = makeCertificate(folder, "site", "localhost");
const bind = (credentials) => promisify(server.bindAsync.bind(server))("127.0.0.1:0", credentials);
const plainPort = await bind(grpc.ServerCredentials.createInsecure());
const securePort = await bind(grpc.ServerCredentials.createSsl(null, [{ private_key: key, cert_chain: cert }]));
const sites = [
  { domains: ["localhost"], origin: `https://localhost:${securePort}`, tls: { cert: "site.pem", key: "site.key" } },
  { domains: ["plain"], origin: `h2c://127.0.0.1:${plainPort}` },
  { domains: ["filtered"], origin: `h2c://127.0.0.1:${plainPort}`, filters: [{ module: "tag.wasm" }] },
];
await Bun.write(join(folder, "node.yaml"), nodeYaml({ listen: { https: "127.0.0.1:0" }, sites }));
const node = await bench.spawn(folder, ["run"], { env: { NODE_EXTRA_CA_CERTS: join(folder, "site.pem") } }).ready();

describe.each([
  ["TLS on both sides", node.https, "localhost", grpc.credentials.createSsl(cert)],
  ["prior knowledge on both sides", node.url, "plain", grpc.credentials.createInsecure()],
  ["a Wasm filter", node.url, "filtered", grpc.credentials.createInsecure()],
])("gRPC with %s", (_, url, host, credentials) => {
  const options = {
    "grpc.default_authority": host,
    "grpc.ssl_target_name_override": "localhost",
    "grpc.enable_http_proxy": 0,
  };
  const client = new (grpc.makeGenericClientConstructor(SERVICE))(new URL(url).host, credentials, options);
  afterAll(() => client.close());
  const ask = promisify(client.ask.bind(client));
  const from = (who) => grpc.Metadata.fromHttp2Headers({ who });

  test("answers a call, with a large message and with trailers", async () => {
    expect((await ask("x".repeat(3_000_000))) === "X".repeat(3_000_000)).toBe(true);
    const [{ code, metadata }] = await once(
      client.ask("a", from("ada"), () => undefined),
      "status",
    );
    expect([code, metadata.get("who")]).toEqual([grpc.status.OK, ["ada"]]);
  });

  test("reports an error that has no message before it, and one that has", async () => {
    await expect(ask("fail")).rejects.toMatchObject({ code: grpc.status.NOT_FOUND, details: "no such thing" });
    const heard = [];
    const [error] = await once(
      client.listen("then fail").on("data", (word) => heard.push(word)),
      "error",
    );
    expect([error.code, heard]).toEqual([grpc.status.ABORTED, ["then", "fail"]]);
  });

  test("streams from the server, and from the client", async () => {
    expect(await client.listen("a b c").toArray()).toEqual(["a", "b", "c"]);
    const reply = await new Promise((done) => {
      const call = client.tell((error, text) => done(error ?? text));
      for (const word of ["a", "b", "c"]) call.write(word);
      call.end();
    });
    expect(reply).toBe("a+b+c");
  });

  test("streams both ways in turn, and passes a cancellation on", async () => {
    const call = client.chat(from(host)).on("error", () => undefined);
    for (const word of ["one", "two"]) {
      call.write(word);
      expect(await once(call, "data")).toEqual([`${word}!`]);
    }
    call.cancel();
    await until(() => cancelled.includes(host));
  });
});
