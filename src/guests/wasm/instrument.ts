/**
 * Rewrites a module so that the host can stop it, cap its memory and reset it. Everything new is appended, so no
 * index of the original moves, and the original, being valid, cannot name any of it.
 */
import { setImmediate as nextTurn } from "node:timers/promises";
import { concat } from "../../base/bytes.ts";
import { type Bytes, name, s32, sized, u32, vector, WasmError } from "./binary.ts";
import { type MeterIndices, meterBody } from "./meter.ts";
import { EXTERNAL_KINDS, type Export, encodeModule, PAGE_BYTES, Section, type WasmModule } from "./module.ts";
import { FUNCREF, I32, I64, Op, VOID } from "./opcodes.ts";

export const MAX_TABLES = 16;
const MAX_TABLE_ELEMENTS = 250_000;
/** The main thread gets a turn after each stretch of this much code. */
const BYTES_PER_TURN = 64 * 1024;

/** What the rewritten module exports for the host. */
export const Control = {
  /** A table of the host's, with the slots of `HookSlot`. */
  hook: "edged:hook",
  /** What stands in for `memory.grow`. */
  grow: "edged:grow",
  /** Uses up the fuel, so that the next charge asks the hook. */
  interrupt: "edged:interrupt",
  /** The size of memory as the guest sees it. The real memory may be larger, since it never shrinks. */
  pages: "edged:pages",
  /** Non-zero once `memory.grow` has been refused. */
  starved: "edged:starved",
  /** The module's start function, which waits until the host can see the instance. */
  start: "edged:start",
  /** Copy the mutable globals to and from their shadows. */
  save: "edged:save",
  restore: "edged:restore",
} as const;

export const HookSlot = {
  /** `() -> i32`: the next grant of fuel, or 0 to stop the guest. */
  refuel: 0,
  /** The `Control.grow` of the module that owns the memory, for the parts of a component that import it. */
  grow: 1,
} as const;

export interface Instrumented {
  bytes: Uint8Array<ArrayBuffer>;
  /** Restoring memory and globals makes an instance as good as new. */
  resettable: boolean;
}

export async function instrument(module: WasmModule, memoryMb: number): Promise<Instrumented> {
  const maxPages = pageLimit(module, memoryMb);
  const builder = new Appender(module);

  const fuelGlobal = builder.global([I64, 1, Op.i64Const, 0, Op.end]);
  const pagesGlobal = builder.global([I32, 1, Op.i32Const, ...s32(module.memory?.min ?? 0), Op.end]);
  const starvedGlobal = builder.global([I32, 1, Op.i32Const, 0, Op.end]);
  builder.export(Control.pages, "global", pagesGlobal);
  builder.export(Control.starved, "global", starvedGlobal);
  const hookTable = module.borrowed.table + module.tables.length;
  builder.export(Control.hook, "table", hookTable);
  if (module.start !== undefined) builder.export(Control.start, "function", module.start);

  const procedure = builder.type([], []);
  const emptyTank = [Op.i64Const, 0, Op.globalSet, ...u32(fuelGlobal)];
  builder.export(Control.interrupt, "function", builder.function(procedure, emptyTank));
  const growType = builder.type([I32], [I32]);
  const askOwner = [Op.localGet, 0, Op.i32Const, HookSlot.grow, Op.callIndirect, ...u32(growType), ...u32(hookTable)];
  const growFunction = builder.function(
    growType,
    module.memory ? grow(maxPages, pagesGlobal, starvedGlobal, emptyTank) : askOwner,
  );
  builder.export(Control.grow, "function", growFunction);
  const indices: MeterIndices = {
    fuelGlobal,
    growFunction,
    memorySize: module.memory ? [Op.globalGet, ...u32(pagesGlobal)] : [Op.i32Const, 0, Op.call, ...u32(growFunction)],
    refuelFunction: builder.function(procedure, refuel(builder.type([], [I32]), hookTable, fuelGlobal)),
  };

  const mutable = module.globals.flatMap((global, index) => (global.mutable ? [module.borrowed.global + index] : []));
  const shadowed = [...mutable, pagesGlobal, starvedGlobal].map((index) => {
    const shadow = builder.global(builder.globals[index - module.borrowed.global] as Bytes);
    return { live: u32(index), shadow: u32(shadow) };
  });
  const save = shadowed.flatMap(({ live, shadow }) => [Op.globalGet, ...live, Op.globalSet, ...shadow]);
  const restore = shadowed.flatMap(({ live, shadow }) => [Op.globalGet, ...shadow, Op.globalSet, ...live]);
  builder.export(Control.save, "function", builder.function(procedure, save));
  builder.export(Control.restore, "function", builder.function(procedure, restore));

  let resettable = true;
  let sinceTurn = 0;
  for (const [index, { typeIndex, body }] of module.functions.entries()) {
    const metered = meterBody(body, module.types[typeIndex]?.parameters ?? 0, indices);
    builder.bodies[index] = metered.body;
    resettable &&= !metered.altersTables;
    sinceTurn += body.length;
    if (sinceTurn < BYTES_PER_TURN) continue;
    sinceTurn = 0;
    await nextTurn();
  }

  const sections = builder.sections();
  sections.delete(Section.start);
  sections.set(Section.table, vector([...cappedTables(module), [FUNCREF, ...limits(2, 2)]]));
  if (module.memory) sections.set(Section.memory, vector([limits(module.memory.min, maxPages)]));
  return { bytes: encodeModule(sections), resettable };
}

function limits(min: number, max: number): number[] {
  return [1, ...u32(min), ...u32(max)];
}

function pageLimit({ memory }: WasmModule, memoryMb: number): number {
  const pagesPerMb = (1024 * 1024) / PAGE_BYTES;
  const cap = memoryMb * pagesPerMb;
  if (memory && memory.min > cap) {
    const needed = Math.ceil(memory.min / pagesPerMb);
    throw new WasmError(`it starts with ${needed} MiB of memory, but limits.memory_mb is ${memoryMb}; raise the limit`);
  }
  return Math.min(memory?.max ?? cap, cap);
}

function cappedTables({ tables }: WasmModule): Bytes[] {
  if (tables.length > MAX_TABLES || tables.some(({ min }) => min > MAX_TABLE_ELEMENTS)) {
    throw new WasmError(`it needs more than the limit of ${MAX_TABLES} tables of ${MAX_TABLE_ELEMENTS} elements`);
  }
  return tables.map(({ prefix, min, max, initialiser }) =>
    concat([prefix, limits(min, Math.min(max ?? MAX_TABLE_ELEMENTS, MAX_TABLE_ELEMENTS)), initialiser]),
  );
}

/** Stops the guest with a trap of its own, because `catch_all` would catch an exception thrown by the host. */
function refuel(hookType: number, hookTable: number, fuelGlobal: number): number[] {
  const fuel = u32(fuelGlobal);
  return [
    ...[
      Op.i32Const,
      HookSlot.refuel,
      Op.callIndirect,
      ...u32(hookType),
      ...u32(hookTable),
      Op.i64ExtendI32U,
      Op.globalSet,
      ...fuel,
    ],
    ...[Op.globalGet, ...fuel, Op.i64Const, 0, Op.i64LeS, Op.if, VOID, Op.unreachable, Op.end],
  ];
}

/**
 * Stands in for `memory.grow`. It hands out pages that an earlier invocation left behind, and when there are too
 * few it takes a quarter more than asked: an engine that grows by copying would otherwise take quadratic time.
 */
function grow(maxPages: number, pagesGlobal: number, starvedGlobal: number, emptyTank: number[]): number[] {
  const argument = [Op.localGet, 0];
  const pages = [Op.globalGet, ...u32(pagesGlobal)];
  const max = [Op.i32Const, ...s32(maxPages)];
  const realPages = [Op.memorySize, 0];
  const refuse = [Op.i32Const, 1, Op.globalSet, ...u32(starvedGlobal), Op.i32Const, ...s32(-1), Op.return];
  const generous = [...argument, ...argument, Op.i32Const, 2, Op.i32ShrU, Op.i32Add];
  const target = [...generous, ...max, ...generous, ...max, Op.i32LtU, Op.select];
  return [
    ...[...argument, ...max, ...pages, Op.i32Sub, Op.i32GtU, Op.if, VOID, ...refuse, Op.end],
    // From here on the argument holds the new size.
    ...[...argument, ...pages, Op.i32Add, Op.localSet, 0],
    ...[...argument, ...realPages, Op.i32GtU, Op.if, VOID, ...emptyTank],
    ...[...target, ...realPages, Op.i32Sub, Op.memoryGrow, 0, Op.i32Const, 0, Op.i32LtS],
    ...[Op.if, VOID, ...refuse, Op.end, Op.end],
    ...[...pages, ...argument, Op.globalSet, ...u32(pagesGlobal)],
  ];
}

/** The index spaces of a module, open at their ends. */
class Appender {
  readonly globals: Bytes[];
  readonly bodies: Bytes[];
  private readonly types: Bytes[];
  private readonly typeIndices: number[];
  private readonly exports: Omit<Export, "signature">[];

  constructor(private readonly module: WasmModule) {
    const reserved = module.exports.find((entry) => entry.name.startsWith("edged:"));
    if (reserved) throw new WasmError(`it exports ${reserved.name}, a name that the host reserves; rename it`);
    this.globals = module.globals.map(({ encoded }) => encoded);
    this.bodies = module.functions.map(({ body }) => body);
    this.types = module.types.map(({ encoded }) => encoded);
    this.typeIndices = module.functions.map(({ typeIndex }) => typeIndex);
    this.exports = [...module.exports];
  }

  type(parameters: number[], results: number[]): number {
    return this.types.push([0x60, parameters.length, ...parameters, results.length, ...results]) - 1;
  }

  global(encoded: Bytes): number {
    return this.module.borrowed.global + this.globals.push(encoded) - 1;
  }

  function(typeIndex: number, code: number[]): number {
    this.typeIndices.push(typeIndex);
    return this.module.imports.length + this.bodies.push([0, ...code, Op.end]) - 1;
  }

  export(exportName: string, kind: Export["kind"], index: number): void {
    this.exports.push({ name: exportName, kind, index });
  }

  sections(): Map<number, Bytes> {
    const exports = this.exports.map((entry) =>
      concat([name(entry.name), [EXTERNAL_KINDS.indexOf(entry.kind)], u32(entry.index)]),
    );
    return new Map<number, Bytes>([
      ...this.module.sections,
      [Section.type, vector(this.types)],
      [Section.function, vector(this.typeIndices.map(u32))],
      [Section.global, vector(this.globals)],
      [Section.export, vector(exports)],
      [Section.code, vector(this.bodies.map(sized))],
    ]);
  }
}
