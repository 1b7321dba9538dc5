import { describe, expect, test } from "bun:test";
import { createDecipheriv, createHash, createHmac, generateKeyPairSync, verify } from "node:crypto";
import { siteOf, workbench } from "../support/node.ts";
import { probe, probeAt, probeModule } from "../support/probe.ts";
import { repeat } from "../support/wait.ts";
import { flare } from "../support/wasm.ts";

const bench = workbench();
const keys = { RS256: generateKeyPairSync("rsa", { modulusLength: 2048 }), EdDSA: generateKeyPairSync("ed25519") };
const pem = (algorithm) => ({ value: keys[algorithm].privateKey.export({ type: "pkcs8", format: "pem" }) });
const KEY = "correct-horse-battery";

const wasi = (name, parameters) =>
  `(import "wasi_snapshot_preview1" "${name}" (func $${name} (param ${parameters}) (result i32)))`;
const wasiGuest = flare(
  `(drop (call $environ_sizes_get (i32.const 200) (i32.const 204)))
   (drop (call $environ_get (i32.const 208) (i32.const 240)))
   (drop (call $clock_time_get (i32.const 0) (i64.const 0) (i32.const 216)))
   (drop (call $random_get (i32.const 224) (i32.const 8)))
   (i32.store (i32.const 232) (call $fd_prestat_get (i32.const 3) (i32.const 100)))
   (drop (call $fd_write (i32.const 1) (i32.const 32) (i32.const 2) (i32.const 236)))
   (call $resp_body_set (i32.const 199) (i32.const 48))`,
  {
    imports: [
      ...["environ_sizes_get", "environ_get", "random_get", "fd_prestat_get"].map((name) => wasi(name, "i32 i32")),
      wasi("clock_time_get", "i32 i64 i32"),
      wasi("fd_write", "i32 i32 i32 i32"),
    ].join(""),
    definitions: `(data (i32.const 0) "first line\\nunended")
      (data (i32.const 32) "\\00\\00\\00\\00\\03\\00\\00\\00\\03\\00\\00\\00\\0f\\00\\00\\00")
      (func (export "_initialize") (i32.store8 (i32.const 199) (i32.const 42)))`,
  },
);

const { files, site } = siteOf(
  {
    probe: probe({ allowed_secrets: ["key", "file", "env", "RS256", "EdDSA"] }),
    other: probe(),
    cramped: probe({ module: probeModule({ arena: 400 }), limits: { ids: 2 } }),
    wasi: { module: wasiGuest, env: { A: "one" } },
  },
  {
    secrets: {
      key: { value: KEY },
      file: { file: "secret.txt" },
      env: { env: "TEST_SECRET" },
      withheld: { value: "not-for-this-flare" },
      RS256: pem("RS256"),
      EdDSA: pem("EdDSA"),
    },
  },
);
const secretFile = { "secret.txt": "\ufefffrom a file\r\n" };
const node = await bench.start({ sites: [site] }, { ...files, ...secretFile }, { env: { TEST_SECRET: "from env" } });
const guest = probeAt(node, "/probe");

describe("secrets", () => {
  test("come from each source, and only when allowed", async () => {
    const steps = ["key", "file", "env", "withheld", "unknown"].map((name) => ["secret_get", name]);
    expect(await guest.texts(steps)).toEqual([KEY, "from a file", "from env", null, null]);
    await node.logged('"withheld" is not in allowed_secrets');
  });

  test("never reach the log, even when a guest passes a key for its name", async () => {
    expect(await guest.one("crypto_hmac", { secret_key: KEY, input: "x" })).toBeNull();
    expect(await guest.one("crypto_hmac", `{"input": ${KEY}`)).toBeNull();
    await node.logged("crypto_hmac gave no result");
    expect(node.stdout).not.toContain(KEY.slice(0, 7));
  });
});

describe("crypto", () => {
  test.each([
    ["md5", "900150983cd24fb0d6963f7d28e17f72"],
    ["sha1", "a9993e364706816aba3e25717850c26c9cd0d89d"],
    ["sha256", "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"],
    ["sha384", createHash("sha384").update("abc").digest("hex")],
    ["sha512", createHash("sha512").update("abc").digest("hex")],
    ["blake2b", createHash("blake2b512").update("abc").digest("hex")],
    ["blake3", "6437b3ac38465133ffb63b75273a8db548c558465d79db03fd359c6cd5bd9d85"],
    ["crc32", null],
  ])("hashes with %s", async (algorithm, digest) => {
    expect(await guest.one("crypto_hash", { algorithm, input: "abc" })).toBe(digest);
  });

  test("computes an HMAC under a named secret", async () => {
    const hmac = (more) => guest.one("crypto_hmac", { secret_key: "key", input: "é", ...more });
    expect(await hmac()).toBe(createHmac("sha256", KEY).update("é").digest("hex"));
    expect(await hmac({ algorithm: "sha512" })).toBe(createHmac("sha512", KEY).update("é").digest("hex"));
    expect(await hmac({ secret_key: "withheld" })).toBeNull();
  });

  test.each(["HS256", "HS384", "HS512", "RS256", "EdDSA"])("signs a %s token with numeric dates", async (algorithm) => {
    const claims = { sub: "42", exp: "1900000000", nbf: "soon" };
    const token = await guest.one("crypto_sign_jwt", {
      algorithm,
      secret_key: keys[algorithm] ? algorithm : "key",
      claims,
    });
    const [header, payload, signature] = token.split(".").map((part) => Buffer.from(part, "base64url"));
    expect(JSON.parse(header)).toEqual({ alg: algorithm, typ: "JWT" });
    expect(JSON.parse(payload)).toEqual({ ...claims, exp: 1_900_000_000 });
    const signed = Buffer.from(token.slice(0, token.lastIndexOf(".")));
    const valid = keys[algorithm]
      ? verify(algorithm === "RS256" ? "sha256" : null, signed, keys[algorithm].publicKey, signature)
      : signature.equals(
          createHmac(`sha${algorithm.slice(2)}`, KEY)
            .update(signed)
            .digest(),
        );
    expect(valid).toBe(true);
  });

  test.each([
    ["none", "key"],
    ["RS256", "key"],
    ["RS256", "EdDSA"],
  ])("signs nothing with algorithm %s and secret %s", async (algorithm, secret_key) => {
    expect(await guest.one("crypto_sign_jwt", { algorithm, secret_key, claims: {} })).toBeNull();
  });

  test("seals with AES-GCM in the documented layout, and opens only what is intact", async () => {
    const seal = () => guest.one("crypto_encrypt_aes", { secret_key: "key", input: "naïve" });
    const unseal = (bytes, secret_key = "key") =>
      guest.one("crypto_decrypt_aes", { secret_key, input: bytes.toString("base64") });
    const sealed = Buffer.from(await seal(), "base64");
    const decipher = createDecipheriv("aes-256-gcm", createHash("sha256").update(KEY).digest(), sealed.subarray(0, 12));
    decipher.setAuthTag(sealed.subarray(-16));
    expect(Buffer.concat([decipher.update(sealed.subarray(12, -16)), decipher.final()]).toString()).toBe("naïve");
    expect(await seal()).not.toBe(sealed.toString("base64"));
    expect([await unseal(sealed), await unseal(sealed, "env"), await unseal(sealed.subarray(0, 5))]).toEqual([
      "naïve",
      null,
      null,
    ]);
    sealed[12] ^= 1;
    expect(await unseal(sealed)).toBeNull();
  });

  test("gives 1 to 256 random bytes as hex, fresh in each invocation", async () => {
    const results = await guest.texts([0, 1, 256, 257, -1].map((length) => ["crypto_random_bytes", length]));
    expect(results.map((hex) => hex?.match(/^[0-9a-f]+$/)[0].length)).toEqual([
      undefined,
      2,
      512,
      undefined,
      undefined,
    ]);
    expect(await guest.one("crypto_random_bytes", 256)).not.toBe(results[2]);
  });
});

test.each([
  ["base64_encode", Buffer.from([0xfb, 0xff]), "+/8="],
  ["base64_decode", "aGk=", "hi"],
  ["base64_decode", "aGk", null],
  ["base64_decode", "a-_=", null],
  ["hex_encode", Buffer.from([0, 0xab]), "00ab"],
  ["hex_decode", "4a4B", "JK"],
  ["hex_decode", "4a4", null],
  ["hex_decode", "zz", null],
  ["url_encode", "a b+é!*~-_.", "a%20b%2B%C3%A9%21%2A~-_."],
  ["url_decode", "a+b%2b%C3%a9", "a b+é"],
  ["url_decode", "100%", null],
  ["url_encode", "", null],
])("encoding_%s of %p is %p", async (name, input, output) => {
  expect(await guest.one(`encoding_${name}`, input)).toBe(output);
});

describe("IDs", () => {
  test.each([
    [["id_uuid", { version: "v4" }], /^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$/],
    [["id_uuid", { version: "v7" }], /^[0-9a-f]{8}-[0-9a-f]{4}-7[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$/],
    [["id_ulid"], /^[0-9A-HJKMNP-TV-Z]{26}$/],
    [["id_ksuid"], /^[0-9A-Za-z]{27}$/],
    [["id_nanoid", 0], /^[\w-]{21}$/],
    [["id_nanoid", 256], /^[\w-]{256}$/],
  ])("%j has its form and differs each time", async (step, form) => {
    const [first, second] = [await guest.one(...step), await guest.one(...step)];
    expect(first).toMatch(form);
    expect(first).not.toBe(second);
  });

  test("are refused for a bad argument, or past the limit", async () => {
    const bad = [
      ["id_nanoid", 257],
      ["id_nanoid", -1],
      ["id_uuid", { version: "v1" }],
    ];
    expect(await guest.texts(bad)).toEqual([null, null, null]);
    const three = await probeAt(node, "/cramped").texts([["id_ulid"], ["id_snowflake"], ["id_ksuid"]]);
    expect(three.map((id) => id !== null)).toEqual([true, true, false]);
  });

  test("snowflakes are unique across Workers, and keep rising after kill -9", async () => {
    const steps = Array.from({ length: 500 }, (_, index) => [index % 2 ? "id_snowflake" : "snowflake_id"]);
    const first = await bench.serve({ a: probe(), b: probe() });
    const ids = (await repeat(40, 8, (index) => probeAt(first, index % 2 ? "/a" : "/b").texts(steps))).flat();
    expect(new Set(ids).size).toBe(20_000);
    await first.stop("SIGKILL");
    const next = BigInt(await probeAt(await bench.restart(first), "/a").one("id_snowflake"));
    expect(ids.every((id) => BigInt(id) < next)).toBe(true);
  });
});

test.each([
  ["unix", /^\d{10}$/, (text) => text * 1000],
  ["ms", /^\d{13}$/, Number],
  ["ns", /^\d{19}$/, (text) => text / 1e6],
  ["rfc3339", /^[\d-]{10}T[\d:]{8}Z$/, Date.parse],
  ["other", /^[\d-]{10}T[\d:]{8}Z$/, Date.parse],
  ["iso8601", /^[\d-]{10}T[\d:]{8}\.\d{3}Z$/, Date.parse],
  ["http", /^\w{3}, \d\d \w{3} \d{4} [\d:]{8} GMT$/, Date.parse],
])("timestamp gives the present as %s", async (format, form, toMs) => {
  const before = Math.floor(Date.now() / 1000) * 1000;
  const text = await guest.one("timestamp", { format });
  expect(text).toMatch(form);
  expect(toMs(text)).toBeWithin(before - 1, Date.now() + 1);
});

describe("logs", () => {
  test("are tagged, and stay text", async () => {
    const text = 'a "line"\n\x1b[31m\u009b';
    await guest.send([
      ["log_info", text],
      ["log_warn", "careful"],
      ["log_error", "broken"],
    ]);
    expect(await node.logged("[31m")).toMatchObject({ level: "info", msg: text, site: "*", flare: "probe" });
    expect([(await node.logged("careful")).level, (await node.logged("broken")).level]).toEqual(["warn", "error"]);
    expect(node.stdout).not.toContain("\u009b");
  });

  test("are cut at 100 lines of 4 KiB", async () => {
    await probeAt(node, "/other").send([["log_info", "x".repeat(5000)], ...Array(150).fill(["log_info", "more"])]);
    await node.logged("log lines past 100 were dropped");
    const lines = node.logs.filter(({ flare, level }) => flare === "other" && level === "info");
    expect([lines.length, lines[0].msg.length]).toEqual([100, 4096]);
  });
});

test("a result that does not fit the guest's arena is none, with a warning", async () => {
  expect(await probeAt(node, "/cramped").one("crypto_random_bytes", 256)).toBeNull();
  await node.logged("crypto_random_bytes gave no result: the guest's alloc has no room for its 512 bytes");
});

test("WASI gives the flare's env, a clock, randomness and the log, but no files", async () => {
  const before = BigInt(Date.now()) * 1_000_000n;
  const { bytes } = await node.request("/wasi");
  const at = (address) => address - 199;
  expect(bytes[0]).toBe(42);
  expect([200, 204, 208, 232, 236].map((address) => bytes.readUInt32LE(at(address)))).toEqual([1, 6, 240, 8, 18]);
  expect(bytes.toString("latin1", at(240), at(246))).toBe("A=one\0");
  expect(bytes.readBigUInt64LE(at(216))).toBeGreaterThanOrEqual(before);
  expect(bytes.readBigUInt64LE(at(224))).not.toBe(0n);
  await node.logged("unended");
  expect(node.logs.filter(({ flare }) => flare === "wasi").map(({ msg }) => msg)).toEqual(["first line", "unended"]);
});
