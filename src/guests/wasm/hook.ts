import { concat } from "../../base/bytes.ts";
import { name, vector } from "./binary.ts";
import { encodeModule, Section } from "./module.ts";
import { I32 } from "./opcodes.ts";

const FUNCTION_ZERO = [0, 0];

/** `(module (import "host" "hook" (func (result i32))) (export "hook" (func 0)))` */
const adapter = new WebAssembly.Module(
  encodeModule(
    new Map([
      [Section.type, vector([[0x60, 0, 1, I32]])],
      [Section.import, vector([concat([name("host"), name("hook"), FUNCTION_ZERO])])],
      [Section.export, vector([concat([name("hook"), FUNCTION_ZERO])])],
    ]),
  ),
);

/** Wraps `hook` as a WebAssembly function, which is all that a table can hold. */
export function asTableEntry(hook: () => number): WebAssembly.ExportValue | undefined {
  return new WebAssembly.Instance(adapter, { host: { hook } }).exports.hook;
}
