import { existsSync, mkdirSync, readFileSync, renameSync, statSync } from "node:fs";
import { join } from "node:path";
import { componentEmbed, componentNew } from "@bytecodealliance/jco-transpile/wasm-tools";
import { ROOT } from "./node.ts";
import { run } from "./tools.ts";
import { wat } from "./wasm.ts";

/** Builds `test/guests/app.js` with the FastEdge SDK. That takes a while, so the result is kept. */
export async function javaScriptApp() {
  const [source, output] = [join(ROOT, "test/guests/app.js"), join(ROOT, "test/build/app.wasm")];
  if (!existsSync(output) || statSync(output).mtimeMs < statSync(source).mtimeMs) {
    mkdirSync(join(ROOT, "test/build"), { recursive: true });
    const partial = `${output}.${process.pid}.wasm`;
    const builder = join(ROOT, "node_modules/@gcoredev/fastedge-sdk-js/bin/fastedge-build.js");
    // Under NODE_ENV=test, which the test runner sets, it builds nothing.
    const { stdout, stderr } = await run("node", [builder, source, partial], {
      cwd: ROOT,
      env: { ...process.env, NODE_ENV: "" },
    });
    if (!existsSync(partial)) throw new Error(stdout + stderr);
    renameSync(partial, output);
  }
  return readFileSync(output);
}

const [TEXT, OUT] = ["i32 i32", "i32"];
const REQUEST = "i32 ".repeat(8);
/** By the name that guests call it by: the interface, the function and its core parameters. */
const IMPORTS = {
  fetch: ["http-client", "send-request", `${REQUEST} ${OUT}`],
  diag: ["utils", "set-user-diag", TEXT],
  variable: ["dictionary", "get", `${TEXT} ${OUT}`],
  secret: ["secret", "get", `${TEXT} ${OUT}`],
  secret_at: ["secret", "get-effective-at", `${TEXT} i32 ${OUT}`],
  open: ["key-value", "[static]store.open", `${TEXT} ${OUT}`],
  read: ["key-value", "[method]store.get", `i32 ${TEXT} ${OUT}`],
  close: ["key-value", "[resource-drop]store", "i32"],
  get: ["cache-sync", "get", `${TEXT} ${OUT}`],
  set: ["cache-sync", "set", `${TEXT} ${TEXT} i32 i64 ${OUT}`],
  delete: ["cache-sync", "delete", `${TEXT} ${OUT}`],
  exists: ["cache-sync", "exists", `${TEXT} ${OUT}`],
  incr: ["cache-sync", "incr", `${TEXT} i64 ${OUT}`],
  expire: ["cache-sync", "expire", `${TEXT} i64 ${OUT}`],
  purge: ["cache-sync", "purge", OUT],
  purge_prefix: ["cache-sync", "purge-prefix", `${TEXT} ${OUT}`],
};

const RESULTS = 2048;
const HEAP = 4096;

/**
 * A FastEdge guest as the Rust SDK shapes it, from the body of its `process`. `'text'` stands for a pointer and a
 * length, `#1` and `#1L` for constants, `URI` and `BODY` for those of the request, and `OUT` for the next place for a
 * result. Unless it returns, it answers with its whole memory, which `resultsOf` reads.
 */
export function fastEdge(body, { imports = "", definitions = "" } = {}) {
  let [data, results] = ["", 0];
  const code = body
    .replace(/'([^']*)'/g, (_, text) => {
      data += text;
      return `#${64 + data.length - text.length} #${text.length}`;
    })
    .replace(/\bOUT\b/g, () => `#${RESULTS + 32 * results++}`)
    .replace(/\bURI\b/g, "(local.get 1) (local.get 2)")
    .replace(/\bBODY\b/g, "(local.get 6) (local.get 7)");
  const used = Object.entries(IMPORTS).filter(([name]) => new RegExp(`\\$${name}\\b`).test(code));
  const source = `(module
    ${used.map(([id, [module, name, types]]) => `(import "gcore:fastedge/${module}" "${name}" (func $${id} (param ${types})))`).join("\n")}
    ${imports}
    (memory (export "memory") 4)
    (global $heap (mut i32) #${HEAP})
    (func (export "cabi_realloc") (param i32 i32 i32 i32) (result i32)
      (global.get $heap)
      (global.set $heap (i32.and (i32.add (i32.add (global.get $heap) (local.get 3)) #7) #-8)))
    ${definitions}
    (func $respond (param $status i32) (param $body i32) (param $length i32) (result i32)
      (i32.store #8 (local.get $status)) (i32.store #24 #1)
      (i32.store #28 (local.get $body)) (i32.store #32 (local.get $length)) #8)
    (func (export "gcore:fastedge/http-handler#process") (param ${REQUEST}) (result i32)
      ${code} (call $respond #200 #0 (global.get $heap)))
    (data #64 "${data}"))`;
  return wat(source.replace(/#(-?\d+)(L?)/g, (_, value, long) => `(i${long ? 64 : 32}.const ${value})`));
}

/** The results that such a guest got, each as functions that read at an offset in it. */
export function resultsOf({ bytes }) {
  const at = (start) => ({
    u8: (offset) => bytes.readUInt8(start + offset),
    u16: (offset) => bytes.readUInt16LE(start + offset),
    s64: (offset) => bytes.readBigInt64LE(start + offset),
    text(offset) {
      const pointer = bytes.readUInt32LE(start + offset);
      return bytes.toString("utf8", pointer, pointer + bytes.readUInt32LE(start + offset + 4));
    },
  });
  return Array.from({ length: 32 }, (_, index) => at(RESULTS + 32 * index));
}

const WIT = `package gcore:fastedge;
  interface http {
    enum verb { get, post, put, delete, head, patch, options }
    type lines = list<tuple<string, string>>;
    record request { method: verb, uri: string, headers: lines, body: option<list<u8>> }
    record response { status: u16, headers: option<lines>, body: option<list<u8>> }
    enum failure { success, destination-not-allowed, invalid-url, request-error, runtime-error, too-many-requests }
  }
  interface http-handler { use http.{request, response}; process: func(req: request) -> response; }
  interface http-client { use http.{request, response, failure}; send-request: func(req: request) -> result<response, failure>; }
  interface key-value {
    variant failure { no-such-store, access-denied, internal-error, other(string) }
    resource store {
      open: static func(name: string) -> result<store, failure>;
      get: func(key: string) -> result<option<list<u8>>, failure>;
    }
  }
  interface dictionary { get: func(name: string) -> option<string>; shout: func(); }
  interface telepathy { guess: func(); }
  world app { import http-client; import key-value; import dictionary; import telepathy; export http-handler; }`;

/** The same guest as a component. */
export async function asComponent(core) {
  return componentNew(await componentEmbed({ binary: core, witSource: WIT, world: "app" }), []);
}
