import type { Invocation } from "../capabilities/invocation.ts";
import type { FlareAbi } from "./abi.ts";
import type { FilterAbi } from "./filter/program.ts";
import { flaron } from "./flaron/abi.ts";
import { httpWasm } from "./http-wasm/abi.ts";
import { proxyWasm } from "./proxy-wasm/abi.ts";

/** A module is offered to these first, since http-wasm and flaron both have an export named `handle_request`. */
export const FILTER_ABIS = [proxyWasm, httpWasm] as unknown as readonly FilterAbi<Invocation>[];

export const FLARE_ABIS = [flaron] as unknown as readonly FlareAbi<Invocation>[];
