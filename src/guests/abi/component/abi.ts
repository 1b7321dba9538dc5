/** The two worlds of the component model that edged hosts. Each may also come as a core module with its names. */
import { ALLOCATOR, DROP, FASTEDGE_HANDLER, WASI_HTTP_HANDLER } from "../../wasm/wiring.ts";
import { type BodyMode, checkSignatures, type FlareAbi, type ImportGroup, isExported } from "../abi.ts";
import { COMMON_GROUPS } from "../common/groups.ts";
import type { ComponentCall } from "./call.ts";
import { DATA_INTERFACES } from "./fastedge/data.ts";
import { HANDLER_SIGNATURE, HTTP_CLIENT, handleFastEdge } from "./fastedge/http.ts";
import { drop, witInterface } from "./interface.ts";
import { componentProgram, type Handler } from "./program.ts";
import { handleWasiHttp } from "./wasi/handler.ts";
import { HTTP_TYPES } from "./wasi/http-types.ts";
import { IO_INTERFACES } from "./wasi/io.ts";
import { OUTGOING_HANDLER } from "./wasi/outgoing.ts";
import { SYSTEM_INTERFACES } from "./wasi/system.ts";

const importGroups = [
  ...[...IO_INTERFACES, ...SYSTEM_INTERFACES, HTTP_TYPES, OUTGOING_HANDLER, HTTP_CLIENT, ...DATA_INTERFACES],
  // These hold only types.
  ...["gcore:fastedge/http", "gcore:fastedge/cache-types"].map((name) => witInterface(name, {})),
  witInterface(DROP.module, { [DROP.name]: drop }),
  ...(COMMON_GROUPS as unknown as ImportGroup<ComponentCall>[]),
];

function world(
  name: string,
  entry: string,
  signature: string,
  body: BodyMode,
  handler: Handler,
): FlareAbi<ComponentCall> {
  return {
    name,
    importGroups,
    body,
    needs: ["headers"],
    recognises: (module) => isExported(module, entry),
    checkExports: (module) =>
      checkSignatures(
        module,
        new Map([
          [entry, [signature]],
          [ALLOCATOR, ["(i32, i32, i32, i32) -> i32"]],
        ]),
      ),
    handlers: () => ({ http: true, websocket: false }),
    start: async (blueprint, guest) => componentProgram(blueprint, guest, handler),
  };
}

export const COMPONENT_ABIS: FlareAbi<ComponentCall>[] = [
  world("wasi-http", WASI_HTTP_HANDLER, "(i32, i32)", "stream", handleWasiHttp),
  world("fastedge", FASTEDGE_HANDLER, HANDLER_SIGNATURE, "whole", handleFastEdge),
];
