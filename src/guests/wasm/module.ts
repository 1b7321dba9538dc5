import { concat } from "../../base/bytes.ts";
import { type Bytes, Reader, sized, WasmError } from "./binary.ts";
import { Op, readInstruction, readType, refuseGarbageCollection } from "./opcodes.ts";

export const Section = {
  custom: 0,
  type: 1,
  import: 2,
  function: 3,
  table: 4,
  memory: 5,
  tag: 13,
  global: 6,
  export: 7,
  start: 8,
  element: 9,
  dataCount: 12,
  code: 10,
  data: 11,
} as const;

export const PAGE_BYTES = 65_536;
export const EXTERNAL_KINDS = ["function", "table", "memory", "global", "tag"] as const;
const PREAMBLE = [0x00, 0x61, 0x73, 0x6d, 0x01, 0x00, 0x00, 0x00];

export interface FunctionType {
  /** For example `(i32, i32) -> i64`, or `()` for a function that takes and returns nothing. */
  signature: string;
  parameters: number;
  encoded: Uint8Array;
}

export interface Import {
  module: string;
  name: string;
  signature: string;
}

export interface Export {
  name: string;
  kind: (typeof EXTERNAL_KINDS)[number];
  index: number;
  signature: string | undefined;
}

export interface SizeLimits {
  min: number;
  max: number | undefined;
}

export interface Table extends SizeLimits {
  /** What is encoded before and after the limits. */
  prefix: Uint8Array;
  initialiser: Uint8Array;
}

/** The parts of a module that the sandbox checks or rewrites. */
export interface WasmModule {
  types: FunctionType[];
  /** Of functions. */
  imports: Import[];
  /** How many of each other kind it imports, which only a part of a component may. */
  borrowed: Record<Exclude<Export["kind"], "function">, number>;
  functions: { typeIndex: number; body: Uint8Array }[];
  tables: Table[];
  memory: SizeLimits | undefined;
  globals: { mutable: boolean; encoded: Uint8Array }[];
  exports: Export[];
  start: number | undefined;
  /** Every section as encoded. Of the custom ones only `name` is kept: the others point at code that moves. */
  sections: Map<number, Uint8Array>;
}

export function isComponent(bytes: Uint8Array): boolean {
  return PREAMBLE.slice(0, 4).every((byte, index) => bytes[index] === byte) && bytes[6] === 1;
}

/** Says what `bytes` are when they are not a core module. */
export function checkPreamble(bytes: Uint8Array): void {
  const matching = PREAMBLE.findIndex((byte, index) => bytes[index] !== byte);
  if (matching < 0) return;
  if (bytes.length === 0) throw new WasmError("it is empty, not a WebAssembly module");
  if (bytes[0] === 0x28) throw new WasmError("it is not a WebAssembly binary; compile the text format with wat2wasm");
  throw new WasmError("it is not a WebAssembly module; name the .wasm file that the compiler wrote");
}

/** Decodes a module that the engine has validated. */
export function decodeModule(bytes: Uint8Array, inComponent = false): WasmModule {
  const sections = readSections(bytes);
  const items = <T>(id: number, item: (reader: Reader) => T): T[] => {
    const content = sections.get(id);
    return content ? new Reader(content).vector(item) : [];
  };

  const types = items(Section.type, readFunctionType);
  const signatureOf = (typeIndex: number): string => (types[typeIndex] as FunctionType).signature;
  const borrowed = { table: 0, memory: 0, global: 0, tag: 0 };
  const imports = items(Section.import, (reader): Import[] => {
    const [module, name, kind] = [reader.name(), reader.name(), EXTERNAL_KINDS[reader.byte()] as Export["kind"]];
    if (kind === "function") return [{ module, name, signature: signatureOf(reader.u32()) }];
    if (!inComponent) {
      throw new WasmError(`it imports the ${kind} ${module}.${name}, but only functions can be imported; define it`);
    }
    borrowed[kind]++;
    skipImportedType(reader, kind);
    return [];
  }).flat();
  const bodies = items(Section.code, (reader) => reader.take(reader.u32()));
  const typeIndices = items(Section.function, (reader) => reader.u32());
  const signatures = [...imports.map(({ signature }) => signature), ...typeIndices.map(signatureOf)];
  const memories = items(Section.memory, readLimits);
  if (memories.length + borrowed.memory > 1) throw new WasmError("it has several memories; build it with one");
  const start = sections.get(Section.start);

  return {
    types,
    imports,
    borrowed,
    functions: typeIndices.map((typeIndex, index) => ({ typeIndex, body: bodies[index] as Uint8Array })),
    tables: items(Section.table, readTable),
    memory: memories[0],
    globals: items(Section.global, readGlobal),
    exports: items(Section.export, (reader) => {
      const [name, kind, index] = [reader.name(), EXTERNAL_KINDS[reader.byte()] as Export["kind"], reader.u32()];
      return { name, kind, index, signature: kind === "function" ? signatures[index] : undefined };
    }),
    start: start && new Reader(start).u32(),
    sections,
  };
}

export function encodeModule(sections: ReadonlyMap<number, Bytes>): Uint8Array<ArrayBuffer> {
  const [custom, ...ordered] = Object.values(Section);
  const encoded = [...ordered, custom as number].flatMap((id) => {
    const content = sections.get(id);
    return content ? [[id], sized(content)] : [];
  });
  return concat([PREAMBLE, ...encoded]);
}

function readSections(bytes: Uint8Array): Map<number, Uint8Array> {
  const reader = new Reader(bytes);
  reader.take(PREAMBLE.length);
  const sections = new Map<number, Uint8Array>();
  while (!reader.done) {
    const id = reader.byte();
    if (id > Section.tag) throw new WasmError(`it has the unknown section ${id}`);
    const content = reader.take(reader.u32());
    if (id !== Section.custom || new Reader(content).name() === "name") sections.set(id, content);
  }
  return sections;
}

function readFunctionType(reader: Reader): FunctionType {
  const start = reader.position;
  if (reader.byte() !== 0x60) refuseGarbageCollection();
  const [parameters, results] = [reader.vector(readType), reader.vector(readType)];
  return {
    signature: `(${parameters.join(", ")})${results.length > 0 ? ` -> ${results.join(", ")}` : ""}`,
    parameters: parameters.length,
    encoded: reader.bytes.subarray(start, reader.position),
  };
}

function readLimits(reader: Reader): SizeLimits {
  const flags = reader.byte();
  if (flags & 2) throw new WasmError("it has a shared memory, on which it could block; build it without threads");
  if (flags > 1) throw new WasmError("it has a 64-bit memory or table; build it for wasm32");
  return { min: reader.u32(), max: flags === 1 ? reader.u32() : undefined };
}

function skipImportedType(reader: Reader, kind: keyof WasmModule["borrowed"]): void {
  if (kind === "table" || kind === "global") readType(reader);
  if (kind === "table" || kind === "memory") readLimits(reader);
  else reader.byte();
  if (kind === "tag") reader.u32();
}

function skipExpression(reader: Reader): void {
  while (readInstruction(reader) !== Op.end);
}

function readTable(reader: Reader): Table {
  const hasInitialiser = reader.peek() === 0x40;
  const prefix = reader.span(() => {
    if (hasInitialiser) reader.take(2);
    readType(reader);
  });
  const limits = readLimits(reader);
  return { ...limits, prefix, initialiser: reader.span(() => hasInitialiser && skipExpression(reader)) };
}

function readGlobal(reader: Reader): WasmModule["globals"][number] {
  let mutable = false;
  const encoded = reader.span(() => {
    readType(reader);
    mutable = reader.byte() === 1;
    skipExpression(reader);
  });
  return { mutable, encoded };
}
