import { afterAll, describe, expect, test } from "bun:test";
import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { createTar } from "nanotar";
import { stringify } from "yaml";
import { buildGuest, tagger } from "../support/filters.ts";
import { freePort, mirror, serveHttp } from "../support/http.ts";
import { nodeYaml, workbench } from "../support/node.ts";
import { testWith } from "../support/tools.ts";
import { until } from "../support/wait.ts";
import { sayer } from "../support/wasm.ts";

const bench = workbench();
const origin = await serveHttp(mirror);
const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");
const siteWith = (filters, rest) => ({ ...rest, sites: [{ domains: ["*"], origin: origin.url, filters }] });
const tagsOf = async (node) => (await node.request("/")).json().headers["x-tag"];
const attempt = (command, config, files = {}) =>
  bench.command(bench.folder({ ...files, "node.yaml": nodeYaml(config) }), [command]);

const MANIFEST = "application/vnd.oci.image.manifest.v1+json";
const WASM_LAYER = "application/vnd.module.wasm.content.layer.v1+wasm";
const TAR_LAYER = "application/vnd.oci.image.layer.v1.tar+gzip";
const layerOf = (files) => gzipSync(createTar(Object.entries(files).map(([name, data]) => ({ name, data }))));

function imageOf(mediaType, ...layers) {
  const describe = (type, bytes) => ({ mediaType: type, digest: `sha256:${sha256(bytes)}`, size: bytes.length });
  const config = Buffer.from("{}");
  const manifest = JSON.stringify({
    ...{ schemaVersion: 2, mediaType: MANIFEST, config: describe("application/vnd.oci.image.config.v1+json", config) },
    layers: layers.map((layer) => describe(mediaType, layer)),
  });
  return { manifest, blobs: [config, ...layers] };
}

describe("URLs", () => {
  const files = new Map();
  const source = serveHttp(({ url, headers }, outgoing) => {
    const file = files.get(url);
    const isDenied = url.startsWith("/private") && headers.authorization !== `Basic ${btoa("ann:s3cret")}`;
    outgoing.writeHead(isDenied ? 401 : file ? 200 : 503).end(file);
  });

  test("a flare and a filter are pulled, refreshed at a reload, and cached for when the source is down", async () => {
    const { url } = await source;
    files.set("/flare.wasm", sayer("pulled")).set("/filter.wasm", tagger("one"));
    const config = siteWith([{ module: `${url}/filter.wasm` }, { module: "file://local%20one.wasm" }]);
    Object.assign(config.sites[0], {
      flares: { a: { module: `${url}/flare.wasm` } },
      routes: [{ path: "/a", flare: "a" }],
    });
    const node = await bench.start(config, { "local one.wasm": tagger("local") });
    expect(await tagsOf(node)).toBe("one, local");
    files.set("/filter.wasm", tagger("two"));
    await node.reload({});
    files.set("/filter.wasm", "<html>");
    expect((await node.reload({})).msg).toContain("failed");
    await node.stop();
    files.clear();
    const again = await bench.restart(node);
    expect([await tagsOf(again), (await again.request("/a")).text]).toEqual(["two, local", "pulled"]);
    await again.logged("the cached copy is used");
    await again.reload({ "node.yaml": nodeYaml(siteWith([])) });
    expect(readdirSync(join(node.folder, "data/sources"))).toEqual([]);
  });

  test("a checksum mismatch is refused, and a pinned module is pulled once", async () => {
    const module = `${(await source).url}/pinned.wasm`;
    files.set("/pinned.wasm", tagger("pinned"));
    const refused = await attempt("run", siteWith([{ module, sha256: "a".repeat(64) }]));
    expect(refused).toMatchObject({ code: 2, stderr: expect.stringContaining(sha256(tagger("pinned"))) });
    const node = await bench.start(siteWith([{ module, sha256: sha256(tagger("pinned")) }]));
    files.set("/pinned.wasm", tagger("swapped"));
    expect([(await node.reload({})).msg, await tagsOf(node)]).toEqual(["reloaded", "pinned"]);
  });

  test("credentials are sent and never shown, and check pulls and writes nothing", async () => {
    const { url } = await source;
    files.set("/private.wasm", tagger("private"));
    const withLogin = (password) => siteWith([{ module: `${url.replace("//", `//ann:${password}@`)}/private.wasm` }]);
    expect(await tagsOf(await bench.start(withLogin("s3cret")))).toBe("private");
    const { stderr } = await attempt("run", withLogin("wr0ng%"));
    expect([stderr.includes("answered 401"), stderr.includes("wr0ng")]).toEqual([true, false]);
    const folder = bench.folder({ "node.yaml": nodeYaml(withLogin("wr0ng")) });
    expect(await bench.command(folder, ["check"])).toMatchObject({
      code: 0,
      stderr: expect.stringContaining("not checked"),
    });
    expect(readdirSync(folder)).toEqual(["node.yaml"]);
  });
});

describe("images", () => {
  testWith("docker-registry")(
    "an artifact and an image in a real registry, behind a password, are pulled and run",
    async () => {
      const host = `127.0.0.1:${await freePort()}`;
      const folder = bench.folder({
        users: `ann:${await Bun.password.hash("s3cret", { algorithm: "bcrypt", cost: 4 })}\n`,
        "config.yml": stringify({
          ...{ version: 0.1, storage: { inmemory: {} }, http: { addr: host } },
          auth: { htpasswd: { realm: "test", path: "users" } },
        }),
      });
      const registry = spawn("docker-registry", ["serve", "config.yml"], { cwd: folder, stdio: "ignore" });
      afterAll(() => registry.kill("SIGKILL"));
      await until(() => fetch(`http://${host}/`).catch(() => undefined));
      const send = (url, method, body, type = "application/octet-stream") =>
        fetch(url, { method, body, headers: { authorization: `Basic ${btoa("ann:s3cret")}`, "content-type": type } });
      const push = async (name, { manifest, blobs }) => {
        for (const blob of blobs) {
          const { headers } = await send(`http://${host}/v2/${name}/blobs/uploads/`, "POST");
          await send(`${headers.get("location")}&digest=sha256:${sha256(blob)}`, "PUT", blob);
        }
        expect((await send(`http://${host}/v2/${name}/manifests/v1`, "PUT", manifest, MANIFEST)).status).toBe(201);
        return sha256(manifest);
      };
      const digest = await push("team/artifact", imageOf(WASM_LAYER, tagger("artifact")));
      const manifest = "schemaVersion: 1\nname: a\nmodule: ./lib/b.wasm\nphase: PreAuthN\npriority: 1\n";
      const layers = [
        layerOf({ "lib/b.wasm": tagger("old"), "manifest.yaml": manifest }),
        layerOf({ "lib/b.wasm": tagger("image"), "a.wasm": "" }),
      ];
      await push("image", imageOf(TAR_LAYER, ...layers));

      const filters = [
        { module: `oci://${host}/team/artifact:v1`, sha256: digest },
        { module: `oci://${host}/team/artifact@sha256:${digest}` },
        { module: `oci://${host}/image:v1` },
      ];
      expect((await attempt("run", siteWith(filters))).stderr).toContain(
        `check the entry for "${host}" under registries`,
      );
      const node = await bench.start(
        siteWith(filters, { registries: { [host]: { username: "ann", password: { value: "s3cret" } } } }),
      );
      expect(await tagsOf(node)).toBe("image, artifact, artifact");
      registry.kill("SIGKILL");
      await node.stop();
      expect(await tagsOf(await bench.restart(node))).toBe("image, artifact, artifact");
    },
  );

  /** A registry that asks for a token, serves an index, and redirects to another server for its blobs. */
  async function tokenRegistry({ manifest, blobs }, alter = (blob) => blob) {
    const storage = await serveHttp(({ url, headers }, outgoing) =>
      outgoing
        .writeHead(headers.authorization ? 400 : 200)
        .end(alter(blobs.find((blob) => url.endsWith(sha256(blob))))),
    );
    const variants = [
      ["unknown", "0".repeat(64)],
      ["wasm", sha256(manifest)],
    ];
    const manifests = variants.map(([architecture, hash]) => ({
      digest: `sha256:${hash}`,
      platform: { architecture },
    }));
    const { port } = await serveHttp(({ url, headers }, outgoing) => {
      const challenge = `Bearer realm="http://${headers.host}/token",service="test"`;
      if (url === "/token?service=test&scope=repository%3Aapp%3Apull") outgoing.end('{"access_token":"t"}');
      else if (headers.authorization !== "Bearer t") outgoing.writeHead(401, { "www-authenticate": challenge }).end();
      else if (url.includes("/blobs/")) outgoing.writeHead(307, { location: storage.url + url }).end();
      else outgoing.end(url.endsWith("/latest") ? JSON.stringify({ manifests }) : manifest);
    });
    const host = `127.0.0.1:${port}`;
    return siteWith([{ module: `oci://${host}/app` }], { registries: { [host]: { plain_http: true } } });
  }

  test("a token is fetched, and the names in a layer write nothing", async () => {
    const outside = join(bench.folder(), "escaped");
    const layer = layerOf({
      [outside]: "a",
      [`../../../../../..${outside}`]: "a",
      "../escaped": "a",
      "plugin.wasm": tagger("safe"),
    });
    const node = await bench.start(await tokenRegistry(imageOf(TAR_LAYER, layer)));
    expect(await tagsOf(node)).toBe("safe");
    expect(existsSync(outside)).toBe(false);
    expect(readdirSync(node.folder, { recursive: true }).filter((name) => /escaped|plugin/.test(name))).toEqual([]);
  });

  test.each([
    ["a blob that is not the one named", imageOf(WASM_LAYER, tagger("a")), "has another SHA-256", () => tagger("b")],
    [
      "a module outside the image",
      imageOf(TAR_LAYER, layerOf({ "manifest.yaml": "module: ../node.yaml" })),
      "has no file",
    ],
    ["a layer that is no archive", imageOf(TAR_LAYER, Buffer.alloc(2000, "x")), "not a tar archive"],
  ])("%s is refused", async (...[, image, message, alter]) => {
    expect((await attempt("run", await tokenRegistry(image, alter))).stderr).toContain(message);
  });
});

describe("resources", () => {
  const yaml = (...documents) => documents.map((document) => `---\n${stringify(document)}`).join("");
  const plugin = (name, spec) => ({
    kind: "WasmPlugin",
    metadata: { name },
    spec: { url: "file://tag.wasm", ...spec },
  });
  const component = (name) => ({
    kind: "Component",
    metadata: { name },
    spec: {
      type: "middleware.http.wasm",
      metadata: [
        { name: "url", value: "file://tag.wasm" },
        { name: "guestConfig", value: name },
      ],
    },
  });
  const pipeline = (...names) => ({
    kind: "Configuration",
    metadata: { name: "pipeline" },
    spec: { httpPipeline: { handlers: names.map((name) => ({ name, type: "middleware.http.wasm" })) } },
  });
  const filesOf = (resources) => ({
    "tag.wasm": tagger(),
    ...Object.fromEntries(resources.map((text, index) => [`${index}.yaml`, text])),
  });
  const configOf = (resources) => siteWith(resources.map((_, index) => ({ resource: `${index}.yaml` })));
  const start = (...resources) => bench.start(configOf(resources), filesOf(resources));

  test("Istio's and Maistra's run by phase, priority and name, and what has no meaning is warned of", async () => {
    const node = await start(
      yaml(
        plugin("z", { pluginConfig: { z: 1 } }),
        plugin("y", { pluginConfig: { y: 1 }, selector: { matchLabels: { app: "a" } } }),
        { kind: "Secret" },
        { kind: "List", items: [plugin("x", { pluginConfig: { x: 1 }, phase: "AUTHZ" })] },
        {
          kind: "ServiceMeshExtension",
          metadata: { name: "w" },
          spec: { image: "file://tag.wasm", config: "w", phase: "PostAuthN" },
        },
      ),
    );
    expect(await tagsOf(node)).toBe('w, {"x":1}, {"y":1}, {"z":1}');
    await node.logged(/0\.yaml:\d+:\d+: spec\.selector: has no meaning here/);
  });

  test("Higress's rules become the plugin's config, without the disabled parts", async () => {
    const matchRules = [
      { ingress: ["r"], config: { b: 2 } },
      { domain: ["off.example"], configDisable: true },
    ];
    const node = await start(
      yaml(plugin("a", { defaultConfig: { a: 1 }, matchRules }), plugin("off", { defaultConfigDisable: true })),
    );
    expect(JSON.parse(await tagsOf(node))).toEqual({ a: 1, _rules_: [{ b: 2, _match_route_: ["r"] }] });
  });

  test("a WasmPlugin's name, root and failure strategy hold, and its entry can replace its module", async () => {
    const resource = yaml(plugin("guard", { url: "127.0.0.1:1/guard", pluginName: "root", failStrategy: "FAIL_OPEN" }));
    const files = { "a.yaml": resource, "puppet.wasm": await buildGuest("proxy-wasm") };
    const node = await bench.start(siteWith([{ resource: "a.yaml", module: "puppet.wasm" }]), files);
    expect(
      (await node.request("/", { headers: { "x-do": "request property plugin_root_id;request trap" } })).status,
    ).toBe(200);
    expect((await node.logged("property: root")).filter).toBe("guard");
  });

  test("Dapr's components run as a Configuration lists them, or alone where there is none", async () => {
    expect(
      await tagsOf(await start(yaml(component("a"), component("b"), component("c")), yaml(pipeline("c", "a")))),
    ).toBe("c, a");
    expect(await tagsOf(await start(yaml(component("a"))))).toBe("a");
    const pinned = siteWith([{ resource: "0.yaml", sha256: "a".repeat(64) }, { resource: "1.yaml" }]);
    const files = filesOf([yaml(component("a")), yaml(pipeline("a"))]);
    expect((await attempt("check", pinned, files)).stderr).toContain("from the entry of their Configuration");
  });

  test.each([
    [yaml(plugin("a"), plugin("b", { phase: "AUTH" })), /0\.yaml:13:3: spec\.phase: must be one of/],
    [yaml(plugin("a", { type: "NETWORK" })), /spec\.type: must be one of/],
    [yaml(plugin("a", { sha256: "b".repeat(64) })), /not the one in sha256/],
    [yaml(pipeline("absent")), /no Component is named "absent"/],
    [yaml(plugin("a"), { ...plugin("b"), kind: "wasmplugin" }), /kind: must be WasmPlugin/],
    [yaml({ kind: "Secret" }), /has no WasmPlugin/],
  ])("mistake %# is named", async (text, message) => {
    expect(await attempt("check", configOf([text]), filesOf([text]))).toMatchObject({
      code: 2,
      stderr: expect.stringMatching(message),
    });
  });
});
