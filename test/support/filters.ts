import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { ROOT } from "./node.ts";
import { run } from "./tools.ts";
import { wat } from "./wasm.ts";

/** Builds `test/guests/<name>.ts` with a collector, since a filter's instance lives on. */
export async function buildGuest(name, ...options) {
  const folder = mkdtempSync(join(tmpdir(), "edged-guest-"));
  try {
    const asc = join(ROOT, "node_modules/assemblyscript/bin/asc.js");
    const args = [asc, `test/guests/${name}.ts`, "--outFile", join(folder, "guest.wasm"), ...options];
    // In a process of its own, since the compiler remembers the libraries of earlier builds.
    const { code, stderr } = await run(process.execPath, args, { cwd: ROOT });
    if (code !== 0) throw new Error(stderr);
    return readFileSync(join(folder, "guest.wasm"));
  } finally {
    rmSync(folder, { recursive: true });
  }
}

export function buildFastEdgeGuest(name) {
  const shim = "node_modules/@assemblyscript/wasi-shim/asconfig.json";
  return buildGuest(name, "--config", shim, "--use", "abort=abort_proc_exit");
}

const HTTP_WASM = {
  enable_features: [1, "i32"],
  get_config: [2, "i32"],
  log: [3, ""],
  log_enabled: [1, "i32"],
  get_method: [2, "i32"],
  set_method: [2, ""],
  get_uri: [2, "i32"],
  set_uri: [2, ""],
  get_protocol_version: [2, "i32"],
  get_source_addr: [2, "i32"],
  get_status_code: [0, "i32"],
  set_status_code: [1, ""],
  get_header_names: [3, "i64"],
  get_header_values: [5, "i64"],
  set_header_value: [5, ""],
  add_header_value: [5, ""],
  remove_header: [3, ""],
  read_body: [3, "i64"],
  write_body: [3, ""],
};

/**
 * An http-wasm guest from the bodies of its functions. It imports what it calls. `'text'` stands for a pointer and a
 * length, `BUFFER` for those of a scratch buffer, and `#1` for a constant. It calls the next handler unless it returns.
 */
export function httpWasm({ request = "", response = "", start = "" }) {
  let data = "";
  const expand = (code) =>
    code
      .replace(/'([^']*)'/g, (_, text) => {
        data += text;
        return `#${data.length - text.length} #${text.length}`;
      })
      .replaceAll("BUFFER", "#4096 #4096")
      .replace(/#(-?\d+)/g, "(i32.const $1)");
  const imports = Object.entries(HTTP_WASM)
    .filter(([name]) => new RegExp(`\\$${name}\\b`).test(request + response + start))
    .map(([name, [count, result]]) => {
      return `(import "http_handler" "${name}" (func $${name} (param ${"i32 ".repeat(count)}) (result ${result})))`;
    });
  const functions = expand(`
    (func $start ${start}) (start $start)
    (func (export "handle_request") (result i64) (local $read i64) ${request} (i64.const 1))
    (func (export "handle_response") (param $context i32) (param $failed i32) (local $read i64) ${response})`);
  return wat(`(module ${imports.join("\n")} (memory (export "memory") 1) (global $kept (mut i32) (i32.const 0))
    ${functions} (data (i32.const 0) "${data}"))`);
}

/** A filter that adds `text` to the request's x-tag header, or its config where it has no text. */
export function tagger(text) {
  const value = text === undefined ? "#4096 (call $get_config BUFFER)" : `'${text}'`;
  return httpWasm({ request: `(call $add_header_value #0 'x-tag' ${value})` });
}
