import { type Reader, WasmError } from "./binary.ts";

/** The opcodes that the rewriter looks at or emits. One behind the 0xFC prefix is `0xfc00 + n`. */
export const Op = {
  unreachable: 0x00,
  block: 0x02,
  loop: 0x03,
  if: 0x04,
  else: 0x05,
  try: 0x06,
  catch: 0x07,
  throw: 0x08,
  rethrow: 0x09,
  throwRef: 0x0a,
  end: 0x0b,
  br: 0x0c,
  brIf: 0x0d,
  brTable: 0x0e,
  return: 0x0f,
  call: 0x10,
  callIndirect: 0x11,
  returnCall: 0x12,
  returnCallIndirect: 0x13,
  callRef: 0x14,
  returnCallRef: 0x15,
  delegate: 0x18,
  catchAll: 0x19,
  select: 0x1b,
  tryTable: 0x1f,
  localGet: 0x20,
  localSet: 0x21,
  localTee: 0x22,
  globalGet: 0x23,
  globalSet: 0x24,
  tableSet: 0x26,
  memorySize: 0x3f,
  memoryGrow: 0x40,
  i32Const: 0x41,
  i64Const: 0x42,
  i32LtS: 0x48,
  i32LtU: 0x49,
  i32GtU: 0x4b,
  i64LeS: 0x57,
  i32Add: 0x6a,
  i32Sub: 0x6b,
  i32ShrU: 0x76,
  i64Sub: 0x7d,
  i64ExtendI32U: 0xad,
  brOnNull: 0xd5,
  brOnNonNull: 0xd6,
  memoryInit: 0xfc08,
  dataDrop: 0xfc09,
  memoryCopy: 0xfc0a,
  memoryFill: 0xfc0b,
  tableInit: 0xfc0c,
  elemDrop: 0xfc0d,
  tableCopy: 0xfc0e,
  tableGrow: 0xfc0f,
  tableFill: 0xfc11,
} as const;

export const I32 = 0x7f;
export const I64 = 0x7e;
export const FUNCREF = 0x70;
/** The type of a block that takes and leaves nothing. */
export const VOID = 0x40;

const TYPE_NAMES: Record<number, string> = { 127: "i32", 126: "i64", 125: "f32", 124: "f64", 123: "v128" };

/** Reads a value type or a block type. Every reference type is named `ref`. */
export function readType(reader: Reader): string {
  const first = reader.peek();
  reader.skipNumber();
  if (first === 0x63 || first === 0x64) reader.skipNumber();
  return TYPE_NAMES[first] ?? "ref";
}

export function refuseGarbageCollection(): never {
  throw new WasmError("it uses WebAssembly GC, whose objects the memory limit cannot count; build for linear memory");
}

/** Reads one instruction and returns its opcode. `onLabel` hears each label that it may branch to. */
export function readInstruction(reader: Reader, onLabel?: (depth: number) => void): number {
  const op = reader.byte();
  if (op >= 0x45 && op <= 0xc4) return op; // arithmetic, comparison and conversion
  if ((op >= 0x20 && op <= 0x26) || (op >= 0x3f && op <= 0x42))
    reader.skipNumber(); // an index or an integer
  else if (op >= 0x28 && op <= 0x3e) skipMemoryArgument(reader);
  else if (op === 0xfc) return 0xfc00 + readBulk(reader);
  else if (op === 0xfd) skipVector(reader);
  else if (op === 0xfe) skipAtomic(reader);
  else skipOther(op, reader, onLabel);
  return op;
}

function skipOther(op: number, reader: Reader, onLabel?: (depth: number) => void): void {
  const label = (): void => {
    const depth = reader.u32();
    onLabel?.(depth);
  };
  switch (op) {
    case Op.unreachable:
    case 0x01: // nop
    case Op.else:
    case Op.throwRef:
    case Op.end:
    case Op.return:
    case Op.catchAll:
    case 0x1a: // drop
    case Op.select:
    case 0xd1: // ref.is_null
    case 0xd3: // ref.eq
    case 0xd4: // ref.as_non_null
      break;
    case Op.block:
    case Op.loop:
    case Op.if:
    case Op.try:
      readType(reader);
      break;
    case Op.tryTable:
      readType(reader);
      reader.vector(() => {
        if (reader.byte() < 2) reader.skipNumber(); // catch and catch_ref name a tag
        label();
      });
      break;
    case Op.br:
    case Op.brIf:
    case Op.brOnNull:
    case Op.brOnNonNull:
      label();
      break;
    case Op.brTable:
      for (let left = reader.u32() + 1; left > 0; left--) label();
      break;
    case Op.catch:
    case Op.throw:
    case Op.rethrow:
    case Op.call:
    case Op.returnCall:
    case Op.callRef:
    case Op.returnCallRef:
    case Op.delegate:
    case 0xd0: // ref.null
    case 0xd2: // ref.func
      reader.skipNumber();
      break;
    case Op.callIndirect:
    case Op.returnCallIndirect:
      reader.skipNumber();
      reader.skipNumber();
      break;
    case 0x1c: // select with types
      reader.vector(readType);
      break;
    case 0x43: // f32.const
      reader.take(4);
      break;
    case 0x44: // f64.const
      reader.take(8);
      break;
    default:
      if (op === 0xfb) refuseGarbageCollection();
      refuse(op);
  }
}

function refuse(...codes: number[]): never {
  const spelled = codes.map((code) => `0x${code.toString(16)}`).join(" ");
  throw new WasmError(`it uses the opcode ${spelled}, which edged cannot meter; build without that extension`);
}

function skipMemoryArgument(reader: Reader): void {
  if (reader.u32() & 0x40) reader.skipNumber(); // the index of the memory
  reader.skipNumber();
}

/** How many indices follow each opcode behind 0xFC. */
const BULK_INDICES = [0, 0, 0, 0, 0, 0, 0, 0, 2, 1, 2, 1, 2, 1, 2, 1, 1, 1];

function readBulk(reader: Reader): number {
  const op = reader.u32();
  for (let left = BULK_INDICES[op] ?? refuse(0xfc, op); left > 0; left--) reader.skipNumber();
  return op;
}

function skipVector(reader: Reader): void {
  const op = reader.u32();
  if (op > 0x113) refuse(0xfd, op);
  if (op <= 0x0b || (op >= 0x54 && op <= 0x5d)) skipMemoryArgument(reader);
  if (op === 0x0c || op === 0x0d) reader.take(16); // a constant or a shuffle
  if ((op >= 0x15 && op <= 0x22) || (op >= 0x54 && op <= 0x5b)) reader.byte(); // a lane
}

function skipAtomic(reader: Reader): void {
  const op = reader.u32();
  if (op === 0x03)
    reader.byte(); // atomic.fence
  else if (op <= 0x02 || (op >= 0x10 && op <= 0x4e)) skipMemoryArgument(reader);
  else refuse(0xfe, op);
}
