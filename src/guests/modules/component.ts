import type { Surface } from "../abi/abi.ts";
import { WasmError } from "../wasm/binary.ts";
import { MAX_TABLES } from "../wasm/instrument.ts";
import type { Export, WasmModule } from "../wasm/module.ts";
import type { Wiring } from "../wasm/wiring.ts";

/** A component as if it were one core module. Throws if it has more than the sandbox can bound. */
export function surfaceOf(cores: readonly WasmModule[], wiring: Wiring): Surface {
  const modules = wiring.instances.map(({ core }) => cores[core] as WasmModule);
  if (modules.filter(({ memory }) => memory).length > 1)
    throw new WasmError("it has several memories; build it with one");
  if (!modules[wiring.exports.memory?.instance ?? 0]?.memory)
    throw new WasmError("it does not export its memory from the core module that defines it");
  if (modules.flatMap(({ tables }) => tables).length > MAX_TABLES)
    throw new WasmError(`it has over ${MAX_TABLES} tables`);
  const imports = wiring.instances.flatMap(({ links }, instance) => {
    const signatures = new Map(
      modules[instance]?.imports.map(({ module, name, signature }) => [`${module}#${name}`, signature]),
    );
    return links.flatMap(({ module, name, source }) =>
      "instance" in source
        ? []
        : [{ module: source.module, name: source.name, signature: signatures.get(`${module}#${name}`) ?? "" }],
    );
  });
  return {
    imports: [...new Map(imports.map((entry) => [JSON.stringify(entry), entry])).values()],
    exports: Object.entries(wiring.exports).map(([name, source]) => ({
      ...(modules[source.instance]?.exports.find((entry) => entry.name === source.name) as Export),
      name,
    })),
  };
}
