/** The imports that language runtimes bring with them, which every ABI links. */
import type { Invocation } from "../../capabilities/invocation.ts";
import type { ImportGroup } from "../abi.ts";
import { WASI_PARAMETERS } from "./wasi-calls.ts";

function wasiSignature(parameters: string): string {
  return `(${Array.from(parameters, (type) => (type === "I" ? "i64" : "i32")).join(", ")}) -> i32`;
}

export const COMMON_GROUPS: readonly ImportGroup<Invocation>[] = [
  ...["wasi_snapshot_preview1", "wasi_unstable"].map(
    (module): ImportGroup<Invocation> => ({
      module,
      functions: {
        ...Object.fromEntries(Object.entries(WASI_PARAMETERS).map(([name, types]) => [name, [wasiSignature(types)]])),
        environ_get: [wasiSignature(WASI_PARAMETERS.environ_get), "environment"],
        proc_exit: ["(i32)"],
      },
      load: () => import("./wasi.ts"),
    }),
  ),
  {
    module: "env",
    functions: {
      abort: ["(i32, i32, i32, i32)"],
      seed: ["() -> f64"],
      trace: ["(i32, i32, f64, f64, f64, f64, f64)"],
    },
    load: () => import("./assemblyscript.ts"),
  },
];
