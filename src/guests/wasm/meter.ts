/**
 * Adds fuel charges to a function body. Fuel is roughly a count of instructions, and decides only how often the host
 * is asked to look at the clock. No path runs more than `MAX_RUN` instructions without passing a charge.
 */
import { concat } from "../../base/bytes.ts";
import { type Bytes, Reader, s32, u32 } from "./binary.ts";
import { I32, Op, readInstruction, readType, VOID } from "./opcodes.ts";

const MAX_RUN = 256;
/** Loops count in a local, which is much faster than a global, and pay once they have counted this far. */
const LOOP_CREDIT = 8192;
/** Catching an exception, a stack overflow above all, takes far longer than an instruction. */
const TRY_COST = 256;

/** Indices of what `instrument` appends to the module. */
export interface MeterIndices {
  fuelGlobal: number;
  /** The code that stands in for `memory.size`. */
  memorySize: number[];
  refuelFunction: number;
  growFunction: number;
}

export interface MeteredBody {
  body: Uint8Array;
  /** It changes tables or segments, which no snapshot restores. */
  altersTables: boolean;
}

/** Replaces the bytes from `start` to `end`. */
interface Edit {
  start: number;
  end: number;
  code: Bytes;
}

interface Block {
  op: number;
  /** The number of instructions before it. */
  position: number;
  /** The longest uncharged runs at its start, and on any branch to its end. */
  runAtStart: number;
  runAtEnd: number;
  /** For a loop: its charge, filled in once its length is known. */
  charge?: Edit;
}

const TABLE_WRITES: ReadonlySet<number> = new Set([
  ...[Op.tableSet, Op.tableInit, Op.tableCopy, Op.tableGrow, Op.tableFill],
  ...[Op.elemDrop, Op.dataDrop],
]);

export function meterBody(body: Uint8Array, parameters: number, indices: MeterIndices): MeteredBody {
  const reader = new Reader(body);
  const groupCount = reader.u32();
  let locals = parameters;
  const groups = reader.span(() => {
    for (let left = groupCount; left > 0; left--) {
      locals += reader.u32();
      readType(reader);
    }
  });
  const meter = new Meter(reader, indices, u32(locals), u32(locals + 1));
  const parts: Bytes[] = [u32(groupCount + 1), groups, [2, I32]];
  let copied = reader.position;
  for (const { start, end, code } of meter.plan()) {
    parts.push(body.subarray(copied, start), code);
    copied = end;
  }
  parts.push(body.subarray(copied));
  return { body: concat(parts), altersTables: meter.altersTables };
}

class Meter {
  altersTables = false;
  private readonly edits: Edit[] = [];
  private readonly blocks: Block[] = [];
  private position = 0;
  /** The longest run of instructions since a charge, over all paths to this point. */
  private run = 0;
  private hasLoops = false;
  private hasCalls = false;

  constructor(
    private readonly reader: Reader,
    private readonly indices: MeterIndices,
    private readonly counterLocal: number[],
    private readonly scratchLocal: number[],
  ) {}

  plan(): Edit[] {
    const { reader } = this;
    const entry = this.insert(reader.position, []);
    this.open(Op.block);
    while (!reader.done) {
      const start = reader.position;
      if (this.run >= MAX_RUN) {
        this.insert(start, this.chargeConstant(MAX_RUN));
        this.run = 0;
      }
      this.position++;
      this.run++;
      this.visit(readInstruction(reader, this.branchTo), start);
    }
    // A function that loops pays extra for the credit that it takes with it. A short leaf is its caller's cost.
    if (this.hasLoops) entry.code = this.chargeConstant(MAX_RUN);
    else if (this.hasCalls || this.position > 32) entry.code = this.chargeConstant(Math.min(this.position, MAX_RUN));
    return this.edits;
  }

  private readonly branchTo = (depth: number): void => {
    const target = this.blocks[this.blocks.length - 1 - depth] as Block;
    target.runAtEnd = Math.max(target.runAtEnd, this.run);
  };

  private visit(op: number, start: number): void {
    const end = this.reader.position;
    if (op > Op.memoryGrow && op < Op.memoryInit) return;
    if (TABLE_WRITES.has(op)) this.altersTables = true;
    switch (op) {
      case Op.block:
      case Op.if:
        this.open(op);
        break;
      case Op.loop:
        this.hasLoops = true;
        this.run = 0;
        this.open(op).charge = this.insert(end, []);
        break;
      case Op.try:
      case Op.tryTable:
        this.insert(start, this.chargeConstant(TRY_COST));
        this.run = 0;
        this.open(op);
        break;
      case Op.else:
      case Op.catch:
      case Op.catchAll:
        this.branchTo(0);
        this.run = (this.blocks.at(-1) as Block).runAtStart;
        break;
      case Op.end:
      case Op.delegate:
        this.close();
        break;
      case Op.br:
      case Op.brTable:
      case Op.return:
      case Op.unreachable:
        this.run = 0;
        break;
      case Op.call:
      case Op.callIndirect:
      case Op.callRef:
      case Op.returnCall:
      case Op.returnCallIndirect:
      case Op.returnCallRef:
        this.hasCalls = true;
        break;
      case Op.memorySize:
        this.edits.push({ start, end, code: this.indices.memorySize });
        break;
      case Op.memoryGrow:
        this.edits.push({ start, end, code: [Op.call, ...u32(this.indices.growFunction)] });
        break;
      case Op.memoryInit:
      case Op.memoryCopy:
      case Op.memoryFill:
        this.insert(start, this.chargeLength(3));
        break;
      case Op.tableInit:
      case Op.tableCopy:
      case Op.tableFill:
        this.insert(start, this.chargeLength(0));
        break;
      case Op.tableGrow:
        this.insert(start, this.chargeConstant(1 << 16));
        break;
    }
  }

  private open(op: number): Block {
    const block: Block = { op, position: this.position, runAtStart: this.run, runAtEnd: 0 };
    this.blocks.push(block);
    return block;
  }

  private close(): void {
    const block = this.blocks.pop() as Block;
    if (block.charge) block.charge.code = this.countLoop(Math.min(this.position - block.position, MAX_RUN));
    else this.run = Math.max(this.run, block.runAtEnd, block.op === Op.if ? block.runAtStart : 0);
  }

  private insert(offset: number, code: Bytes): Edit {
    const edit = { start: offset, end: offset, code };
    this.edits.push(edit);
    return edit;
  }

  /** Takes the i64 that `amount` computes from the fuel, and asks for more when none is left. */
  private charge(amount: number[]): number[] {
    const fuel = u32(this.indices.fuelGlobal);
    return [
      ...[Op.globalGet, ...fuel, ...amount, Op.i64Sub, Op.globalSet, ...fuel],
      ...[Op.globalGet, ...fuel, Op.i64Const, 0, Op.i64LeS],
      ...[Op.if, VOID, Op.call, ...u32(this.indices.refuelFunction), Op.end],
    ];
  }

  private chargeConstant(cost: number): number[] {
    return this.charge([Op.i64Const, ...s32(cost)]);
  }

  /** Charges a bulk instruction for its length, which is on top of the stack. */
  private chargeLength(shift: number): number[] {
    const length = [Op.localGet, ...this.scratchLocal, Op.i32Const, shift, Op.i32ShrU, Op.i64ExtendI32U];
    return [Op.localTee, ...this.scratchLocal, ...this.charge(length)];
  }

  private countLoop(cost: number): number[] {
    const counter = this.counterLocal;
    return [
      ...[Op.localGet, ...counter, Op.i32Const, ...s32(cost), Op.i32Add, Op.localTee, ...counter],
      ...[Op.i32Const, ...s32(LOOP_CREDIT), Op.i32GtU, Op.if, VOID],
      ...this.chargeConstant(LOOP_CREDIT),
      ...[Op.i32Const, 0, Op.localSet, ...counter, Op.end],
    ];
  }
}
