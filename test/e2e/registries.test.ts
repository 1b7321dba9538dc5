import { afterAll, describe, expect, test } from "bun:test";
import { execFileSync, spawn } from "node:child_process";
import { hash, sign, X509Certificate } from "node:crypto";
import { linkSync, symlinkSync } from "node:fs";
import https from "node:https";
import { join } from "node:path";
import { gzipSync, zstdCompressSync } from "node:zlib";
import { stringify } from "yaml";
import { pullImage } from "../../src/guests/sources/image.ts";
import { parseReference, Repository } from "../../src/guests/sources/registry.ts";
import { tagger } from "../support/filters.ts";
import { freePort, mirror, serveHttp } from "../support/http.ts";
import { nodeYaml, workbench } from "../support/node.ts";
import { makeCertificate, testWith } from "../support/tools.ts";
import { until } from "../support/wait.ts";

const bench = workbench();
const origin = await serveHttp(mirror);

const MANIFEST = "application/vnd.oci.image.manifest.v1+json";
const INDEX = "application/vnd.oci.image.index.v1+json";
const TAR = "application/vnd.oci.image.layer.v1.tar";

/** Everything that a test has described, by its digest. */
const contents = new Map();

function stored(mediaType, content, algorithm = "sha256") {
  const bytes = Buffer.from(content);
  const digest = `${algorithm}:${hash(algorithm, bytes)}`;
  contents.set(digest, bytes);
  return { mediaType, digest, size: bytes.length };
}

const documentOf = (mediaType, fields) => stored(mediaType, JSON.stringify({ schemaVersion: 2, mediaType, ...fields }));
const CONFIG = stored("application/vnd.oci.image.config.v1+json", "{}");
const imageOf = (...layers) => documentOf(MANIFEST, { config: CONFIG, layers });
const indexOf = (...manifests) => documentOf(INDEX, { manifests });
const wasm = (tag = "right", algorithm = "sha256") => stored("application/wasm", tagger(tag), algorithm);

/** An archive by the system's tar. A file is its content, or `{ symlink }` or `{ hardLink }`. */
function tarOf(files, format = "pax") {
  const entries = Object.entries(files);
  const folder = bench.folder(Object.fromEntries(entries.filter(([, file]) => !file.symlink && !file.hardLink)));
  for (const [name, { symlink, hardLink }] of entries) {
    if (symlink) symlinkSync(symlink, join(folder, name));
    if (hardLink) linkSync(join(folder, hardLink), join(folder, name));
  }
  return execFileSync("tar", ["-c", `--format=${format}`, ...Object.keys(files)], { cwd: folder });
}
const layerOf = (files, format) => stored(`${TAR}+gzip`, gzipSync(tarOf(files, format)));

/** Serves `image` as `latest`. `intercept` may answer first, and then gives true. */
function registryOf(image, intercept, create) {
  return serveHttp((incoming, outgoing) => {
    if (intercept?.(incoming, outgoing)) return;
    const name = incoming.url.split("/").at(-1);
    const content = contents.get(name === "latest" ? image.digest : name);
    if (name === "latest") outgoing.setHeader("content-type", `${image.mediaType}; charset=utf-8`);
    outgoing.writeHead(content ? 200 : 404).end(content);
  }, create);
}

/** The tag that the pulled filter sets, or what the node says as it refuses to start. */
async function pull(host, { access = { plain_http: true }, env, name = "app", inspect } = {}) {
  const filters = [{ module: `oci://${host}/${name}` }];
  const config = { registries: { [host]: access }, sites: [{ domains: ["*"], origin: origin.url, filters }] };
  const node = bench.spawn(bench.folder({ "node.yaml": nodeYaml(config) }), ["run"], { env });
  await until(() => node.process.exitCode !== null || node.stdout.includes('"serving"'));
  if (node.process.exitCode !== null) return node.exited.then(() => node.stderr);
  const tag = (await (await node.ready()).request("/")).json().headers["x-tag"];
  await node.stop("SIGKILL");
  inspect?.(node);
  return tag;
}
const pullFrom = async (registry, options) => pull(`127.0.0.1:${(await registry).port}`, options);

describe("images", () => {
  const [RIGHT, WRONG] = [tagger("right"), tagger("wrong")];
  const old = layerOf({ "plugin.wasm": WRONG });
  const plain = tarOf({ "plugin.wasm": RIGHT });
  const deep = "d".repeat(95);
  const zstd = (...parts) => stored(`${TAR}+zstd`, Buffer.concat(parts));
  const skippable = Buffer.from("5e2a4d1802000000abcd", "hex");
  const zeros = zstdCompressSync(Buffer.alloc(16 * 1024 * 1024));
  const on = (architecture, image) => ({ ...image, platform: { architecture, os: "linux" } });

  const layouts = [
    [
      "Higress's layout",
      imageOf(
        stored("application/vnd.module.wasm.spec.v1+yaml", "apiVersion: 1.0.0"),
        stored("application/vnd.module.wasm.doc.v1.EN+markdown", "# Usage"),
        stored("application/vnd.module.wasm.icon.v1+png", "PNG"),
        layerOf({ "plugin.wasm": RIGHT }),
      ),
    ],
    ["a layer of an unknown type", imageOf(stored("text/plain", "A licence"), stored(TAR, plain))],
    ["a bare module of any type", imageOf(stored("application/octet-stream", RIGHT))],
    ["a SHA-512 digest", imageOf(wasm("right", "sha512"))],
    ["an unknown digest that is not needed", imageOf({ ...CONFIG, digest: "multihash+base58:Qm" }, wasm())],
    ["a nested index", indexOf(indexOf(on("amd64", imageOf(wasm("wrong"))), on("wasm", imageOf(wasm()))))],
    ["an index with an unknown entry", indexOf(stored("application/xml", "<a/>"), imageOf(wasm()))],
    [
      "an index with a signature",
      indexOf({ ...imageOf(CONFIG), artifactType: "application/vnd.example.signature" }, on("amd64", imageOf(wasm()))),
    ],
    ["zstd", imageOf(zstd(zstdCompressSync(plain)))],
    [
      "zstd in several frames",
      imageOf(
        zstd(...[plain.subarray(0, 100), plain.subarray(100)].flatMap((part) => [skippable, zstdCompressSync(part)])),
      ),
    ],
    [
      "a symbolic link over a file",
      imageOf(old, layerOf({ "a/b.wasm": RIGHT, "plugin.wasm": { symlink: "c/b.wasm" }, c: { symlink: "/a" } })),
    ],
    ["a hard link over a file", imageOf(old, layerOf({ "b.wasm": RIGHT, "plugin.wasm": { hardLink: "b.wasm" } }))],
    ["a file over a folder", imageOf(layerOf({ "a/old.wasm": WRONG }), layerOf({ a: "text", "new.wasm": RIGHT }))],
    ["a folder over a file", imageOf(old, layerOf({ "plugin.wasm/new.wasm": RIGHT }))],
    ...["ustar", "pax", "gnu"].map((format) => [
      `a long name in ${format}`,
      imageOf(layerOf({ "manifest.yaml": `module: ${deep}/a b=c.wasm`, [`${deep}/a b=c.wasm`]: RIGHT }, format)),
    ]),
    ...["pax", "gnu"].map((format) => [
      `a long link in ${format}`,
      imageOf(old, layerOf({ [`${deep}/new.wasm`]: RIGHT, "plugin.wasm": { symlink: `${deep}/new.wasm` } }, format)),
    ]),
  ];

  test("each layout gives its module", async () => {
    const { port } = await registryOf();
    const sites = layouts.map(([, { digest }], index) => ({
      domains: [`${index}.test`],
      origin: origin.url,
      filters: [{ module: `oci://127.0.0.1:${port}/app@${digest}` }],
    }));
    const node = await bench.start({ sites });
    for (const [index, [name]] of layouts.entries()) {
      const response = await node.request("/", { headers: { host: `${index}.test` } });
      expect([name, response.json().headers["x-tag"]]).toEqual([name, "right"]);
    }
  });

  const uncheckable = { ...wasm(), digest: `blake3:${"a".repeat(64)}` };
  contents.set(uncheckable.digest, RIGHT);
  let nested = imageOf(wasm());
  for (let depth = 0; depth < 4; depth++) nested = indexOf(nested);

  test.each([
    [
      "an artifact of several modules",
      documentOf(MANIFEST, {
        config: stored("application/vnd.wasm.config.v0+json", "{}"),
        layers: [wasm(), wasm("part")],
      }),
      "compose them",
    ],
    ["a size that is wrong", imageOf({ ...wasm(), size: 1 }), "its descriptor says 1"],
    ["a size over the limit", imageOf({ ...wasm(), size: 2 ** 40 }), "larger than the limit"],
    ["a digest that cannot be checked", imageOf(uncheckable), "cannot be checked"],
    ["a manifest served as an index", { ...imageOf(wasm()), mediaType: INDEX }, "push the image again"],
    ["an empty index", indexOf(), "has no layers"],
    ["indexes without end", nested, "nested too deeply"],
    ["an emptied module", imageOf(old, layerOf({ "plugin.wasm": "" })), "has no file plugin.wasm"],
    ["a loop of links", imageOf(old, layerOf({ "plugin.wasm": { symlink: "plugin.wasm" } })), "has no file"],
    ["a link to the node's files", imageOf(layerOf({ "plugin.wasm": { symlink: "../node.yaml" } })), "has no file"],
    [
      "an archive that is cut short",
      imageOf(stored(TAR, tarOf({ "plugin.wasm": RIGHT }, "ustar").subarray(0, 520))),
      "cut short",
    ],
    ["a path without end", imageOf(layerOf({ [`${"a/".repeat(129)}b`]: "c" })), "128 folders deep"],
    ["a whiteout of nothing", imageOf(layerOf({ ".wh.": "" })), "names no file"],
  ])("%s is refused", async (...[, image, message]) => {
    const reference = parseReference(`oci://127.0.0.1:${(await registryOf(image)).port}/app`);
    const repository = new Repository(reference, { plainHttp: true }, new AbortController().signal, () => undefined);
    expect(await pullImage(repository, "latest").catch(String)).toContain(message);
  });

  // By a node, since each runtime has a zlib of its own.
  test.each([
    ["zstd that is cut short", imageOf(zstd(zstdCompressSync(plain).subarray(0, -1))), "cut short"],
    ["zstd that unpacks to too much", imageOf(zstd(...Array(17).fill(zeros))), "within 268435456 bytes"],
    ["zstd in too many frames", imageOf(zstd(...Array(16_385).fill(skippable))), "16384 frames"],
  ])("%s is refused", async (...[, image, message]) => expect(await pullFrom(registryOf(image))).toContain(message));
});

describe("registries", () => {
  const image = imageOf(wasm());
  const keys = bench.folder();
  const certificate = makeCertificate(keys, "registry", "localhost");
  const env = { NODE_EXTRA_CA_CERTS: join(keys, "registry.pem") };
  const overTls = (handler) => https.createServer(certificate, handler);

  test.each(
    [
      ["after another challenge", ['Basic realm="a, Bearer b"', 'Bearer realm="REALM",service="s"'], "s"],
      ["before another challenge", ['Bearer realm="REALM",service="s"', 'Basic realm="a"'], "s"],
      ["with spaces and escapes", ['bearer Realm = "REALM" , service="a \\"b\\""'], 'a "b"'],
      [
        "for several scopes",
        ['Bearer realm="REALM",service=s,scope="a:b:pull,push c:d:pull"'],
        "s",
        ["a:b:pull,push", "c:d:pull"],
      ],
    ].map(([name, challenges, service, scopes = ["repository:app:pull"]]) => [name, challenges, { service, scopes }]),
  )("a token is asked for %s", async (...[, challenges, wanted]) => {
    const asked = [];
    const registry = registryOf(image, ({ url, headers }, outgoing) => {
      const { pathname, searchParams } = new URL(url, origin.url);
      if (pathname === "/token") {
        asked.push({ service: searchParams.get("service"), scopes: searchParams.getAll("scope") });
        return outgoing.end('{"token":"","access_token":"t"}');
      }
      const offered = challenges.map((text) => text.replace("REALM", `http://${headers.host}/token`));
      return headers.authorization !== "Bearer t" && outgoing.writeHead(401, { "www-authenticate": offered }).end();
    });
    expect([await pullFrom(registry), asked]).toEqual(["right", [wanted]]);
  });

  test("a warning is passed on once", async () => {
    const registry = registryOf(
      image,
      (_, outgoing) => void outgoing.setHeader("warning", '299 - "Deprecated, sorry"'),
    );
    const inspect = ({ logs }) => expect(logs.filter(({ msg }) => msg.includes("Deprecated, sorry"))).toHaveLength(1);
    expect(await pullFrom(registry, { inspect })).toBe("right");
  });

  test("TLS on loopback is not given up for a failure of another kind", async () => {
    const challenge = { "www-authenticate": `Bearer realm="https://127.0.0.1:${await freePort()}/token"` };
    const { port } = await registryOf(image, (_, outgoing) => outgoing.writeHead(401, challenge).end(), overTls);
    expect(await pull(`localhost:${port}`, { access: {}, env })).toContain("cannot reach https://127.0.0.1");
    expect(await pull(`localhost:${port}`, { access: {} })).toMatch(
      /cannot reach https:\/\/localhost.*NODE_EXTRA_CA_CERTS/,
    );
  });

  testWith("docker-registry")("a real registry over TLS takes the tokens of its token server", async () => {
    const signer = makeCertificate(keys, "signer", "signer");
    const encoded = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
    const tokenFor = (aud, access) => {
      const header = { typ: "JWT", alg: "ES256", x5c: [new X509Certificate(signer.cert).raw.toString("base64")] };
      const text = `${encoded(header)}.${encoded({ iss: "test", aud, exp: 2 ** 32, nbf: 0, access })}`;
      const signature = sign("sha256", Buffer.from(text), { key: signer.key, dsaEncoding: "ieee-p1363" });
      return `${text}.${signature.toString("base64url")}`;
    };
    const tokens = await serveHttp(({ url, headers: { authorization } }, outgoing) => {
      if (authorization && authorization !== `Basic ${btoa("ann:s3cret")}`) return outgoing.writeHead(401).end();
      const query = new URL(url, origin.url).searchParams;
      const [type, name, action] = query.get("scope").split(":");
      const access = authorization || name === "public" ? [{ type, name, actions: [action] }] : [];
      outgoing.end(JSON.stringify({ token: tokenFor(query.get("service"), access) }));
    }, overTls);

    const port = await freePort();
    const host = `localhost:${port}`;
    const realm = `https://localhost:${tokens.port}/token`;
    const settings = stringify({
      ...{ version: 0.1, storage: { inmemory: {} } },
      http: { addr: `127.0.0.1:${port}`, tls: { certificate: `${keys}/registry.pem`, key: `${keys}/registry.key` } },
      auth: { token: { realm, service: "the registry", issuer: "test", rootcertbundle: `${keys}/signer.pem` } },
    });
    const cwd = bench.folder({ "config.yml": settings });
    const registry = spawn("docker-registry", ["serve", "config.yml"], { cwd, stdio: "ignore" });
    afterAll(() => registry.kill("SIGKILL"));
    const tls = { ca: certificate.cert };
    await until(() => fetch(`https://${host}/`, { tls }).catch(() => undefined));

    const layer = stored(`${TAR}+zstd`, zstdCompressSync(tarOf({ "plugin.wasm": tagger("right") })));
    const manifest = { ...imageOf(layer), platform: { architecture: "wasm", os: "wasip1" } };
    for (const name of ["public", "team/private"]) {
      const base = `https://${host}/v2/${name}`;
      const authorization = `Bearer ${tokenFor("the registry", [{ type: "repository", name, actions: ["pull", "push"] }])}`;
      const put = async (url, { digest }, type) => {
        const headers = { authorization, "content-type": type };
        expect((await fetch(url, { method: "PUT", body: contents.get(digest), headers, tls })).status).toBe(201);
      };
      for (const blob of [CONFIG, layer]) {
        const { headers } = await fetch(`${base}/blobs/uploads/`, { method: "POST", headers: { authorization }, tls });
        await put(`${headers.get("location")}&digest=${blob.digest}`, blob, "application/octet-stream");
      }
      await put(`${base}/manifests/${manifest.digest}`, manifest, MANIFEST);
      await put(`${base}/manifests/latest`, indexOf(manifest), INDEX);
    }

    const as = (value, name) =>
      pull(host, { name, env, access: value ? { username: "ann", password: { value } } : {} });
    expect([await as("", "public"), await as("s3cret", "team/private")]).toEqual(["right", "right"]);
    for (const password of ["", "wr0ng"]) {
      expect(await as(password, "team/private")).toContain(`check the entry for "${host}" under registries`);
    }
    expect(await as("s3cret", "public:absent")).toContain("answered 404 (MANIFEST_UNKNOWN)");
  });
});
