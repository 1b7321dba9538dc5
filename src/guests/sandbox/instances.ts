import { asTableEntry } from "../wasm/hook.ts";
import { Control, HookSlot } from "../wasm/instrument.ts";
import { ALLOCATOR, type CoreExport, unversioned, type Wiring } from "../wasm/wiring.ts";

/** Instrumented code: one core module, or the several of a component. */
export interface Code {
  cores: readonly WebAssembly.Module[];
  wiring: Wiring | undefined;
}

/** Gives the host's side of an import. `allocator` finds the guest's function that makes room for its results. */
export type Resolver = (module: string, name: string, allocator: () => unknown) => WebAssembly.ImportValue;

/** The instances of one guest, which share one memory. */
export class Instances {
  /** What the guest offers the host. */
  readonly exports: WebAssembly.Exports;
  /** The exports of the instance that has the memory. */
  readonly owner: WebAssembly.Exports;
  private readonly all: WebAssembly.Exports[] = [];

  constructor({ cores, wiring }: Code, resolve: Resolver, refuel: () => number) {
    const exported = ({ instance, name }: CoreExport): WebAssembly.ExportValue =>
      this.all[instance]?.[name] as WebAssembly.ExportValue;
    if (wiring) {
      for (const { core, links } of wiring.instances) {
        this.add(cores[core], links, ({ source }) =>
          "instance" in source
            ? exported(source)
            : resolve(source.module, source.name, () => source.allocator && exported(source.allocator)),
        );
      }
    } else {
      const wanted = WebAssembly.Module.imports(cores[0] as WebAssembly.Module);
      this.add(cores[0], wanted, ({ module, name }) => resolve(module, name, () => this.exports[ALLOCATOR]));
    }
    this.owner = this.all[wiring?.exports.memory?.instance ?? 0] as WebAssembly.Exports;
    this.exports = Object.fromEntries(
      wiring
        ? Object.entries(wiring.exports).map(([name, source]) => [name, exported(source)])
        : Object.entries(this.owner).map(([name, value]) => [unversioned(name), value]),
    );
    const hook = asTableEntry(refuel);
    for (const exports of this.all) {
      const table = exports[Control.hook] as WebAssembly.Table;
      table.set(HookSlot.refuel, hook);
      table.set(HookSlot.grow, this.owner[Control.grow]);
    }
  }

  /** Calls one of the `Control` procedures on each instance that has it, in order. */
  control(name: string): void {
    for (const exports of this.all) (exports[name] as (() => void) | undefined)?.();
  }

  private add<Wanted extends { module: string; name: string }>(
    core: WebAssembly.Module | undefined,
    wanted: readonly Wanted[],
    provide: (entry: Wanted) => WebAssembly.ImportValue,
  ): void {
    // With no prototype, since the guest chooses the names.
    const imports: WebAssembly.Imports = Object.create(null);
    for (const entry of wanted) {
      imports[entry.module] ??= Object.create(null);
      (imports[entry.module] as WebAssembly.ModuleImports)[entry.name] = provide(entry);
    }
    this.all.push(new WebAssembly.Instance(core as WebAssembly.Module, imports).exports);
  }
}
