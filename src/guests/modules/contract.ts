/** Finds a module's ABI, and holds its imports and exports to it. */

import { nearest } from "../../config/suggest.ts";
import { type Abi, ANY_SIGNATURE, type BodyMode, groupOf, type Handlers, type Need, type Surface } from "../abi/abi.ts";
import { FILTER_ABIS, findFlareAbi } from "../abi/registry.ts";
import type { Invocation } from "../capabilities/invocation.ts";
import { WasmError } from "../wasm/binary.ts";
import type { Import } from "../wasm/module.ts";
import { unversioned } from "../wasm/wiring.ts";

const MAX_REPORTED_IMPORTS = 10;

export type Role = "flare" | "filter";

/** What a module's imports and exports say of it. */
export interface Contract {
  abi: string;
  role: Role;
  body: BodyMode;
  imports: Import[];
  exports: string[];
  needs: ReadonlySet<Need>;
  handlers: Handlers;
}

/** Throws a `WasmError` that lists what is wrong. `interfaces` are those that a component imports. */
export async function contractOf(surface: Surface, interfaces: readonly string[]): Promise<Contract> {
  const recognised = (candidate: Abi<Invocation>): boolean => candidate.recognises(surface);
  const filterAbi = FILTER_ABIS.find(recognised);
  const flareAbi = filterAbi ? undefined : await findFlareAbi(recognised);
  const abi = filterAbi ?? flareAbi;
  if (!abi) {
    throw new WasmError(
      "it is not a flare: it exports neither handle_request nor ws_message, nor a FastEdge or wasi:http handler; nor is it a Proxy-Wasm or http-wasm filter",
    );
  }
  const problems = [...checkImports(abi, surface.imports, interfaces), ...abi.checkExports(surface)];
  if (problems.length > 0) throw new WasmError(problems.join("; and "));
  const needs = surface.imports.flatMap((entry) => groupOf(abi, entry)?.functions[entry.name]?.slice(1) as Need[]);
  return {
    abi: abi.name,
    role: flareAbi ? "flare" : "filter",
    body: flareAbi?.body ?? "stream",
    imports: surface.imports,
    exports: surface.exports.map(({ name }) => name),
    needs: new Set([...needs, ...(flareAbi?.needs ?? [])]),
    handlers: flareAbi?.handlers(surface) ?? { http: true, websocket: false },
  };
}

function checkImports(abi: Abi<Invocation>, imports: readonly Import[], interfaces: readonly string[]): string[] {
  if (
    [...interfaces, ...imports.map(({ module }) => module)].some((name) => /^wasi(:nn\/|_ephemeral_nn$)/.test(name))
  ) {
    return [
      "it imports wasi:nn, and edged runs no machine-learning models; call an inference server through HTTP instead",
    ];
  }
  const lacking = interfaces.filter((name) => !abi.importGroups.some(({ module }) => module === unversioned(name)));
  if (lacking.length > 0)
    return [`it imports ${lacking.slice(0, MAX_REPORTED_IMPORTS).join(", ")}, which edged does not provide`];
  const expected = (entry: Import): string | undefined => groupOf(abi, entry)?.functions[entry.name]?.[0];
  const faulty = imports.filter(
    (entry) =>
      !expected(entry)
        ?.split(" or ")
        .some((one) => one === entry.signature || one === ANY_SIGNATURE),
  );
  return faulty.slice(0, MAX_REPORTED_IMPORTS).map((entry) => {
    const name = `${entry.module}.${entry.name}`;
    if (expected(entry)) return `it imports ${name} as ${entry.signature}, but that is ${expected(entry)}`;
    const known = abi.importGroups.flatMap((group) => Object.keys(group.functions).map((f) => `${group.module}.${f}`));
    return `it imports ${name}, which edged does not provide (the nearest is ${nearest(name, known)})`;
  });
}
