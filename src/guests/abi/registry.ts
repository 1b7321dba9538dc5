import type { Invocation } from "../capabilities/invocation.ts";
import type { FlareAbi } from "./abi.ts";
import type { FilterAbi } from "./filter/program.ts";
import { flaron } from "./flaron/abi.ts";
import { httpWasm } from "./http-wasm/abi.ts";
import { proxyWasm } from "./proxy-wasm/abi.ts";

/** A module is offered to these first, since http-wasm and flaron both have an export named `handle_request`. */
export const FILTER_ABIS = [proxyWasm, httpWasm] as unknown as readonly FilterAbi<Invocation>[];

/** The first that `accepts` takes. The component ABIs are loaded only for a guest that is no Flaron flare. */
export async function findFlareAbi(
  accepts: (abi: FlareAbi<Invocation>) => boolean,
): Promise<FlareAbi<Invocation> | undefined> {
  const native = flaron as unknown as FlareAbi<Invocation>;
  if (accepts(native)) return native;
  return ((await import("./component/abi.ts")).COMPONENT_ABIS as unknown as FlareAbi<Invocation>[]).find(accepts);
}
