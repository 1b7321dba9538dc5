import type { Invocation } from "../capabilities/invocation.ts";
import type { Abi } from "./abi.ts";
import { flaron } from "./flaron/abi.ts";

/** Every ABI, in the order in which a module is offered to them. */
export const ABIS: readonly Abi<Invocation>[] = [flaron as unknown as Abi<Invocation>];
