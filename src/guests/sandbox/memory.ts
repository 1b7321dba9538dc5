import { Buffer } from "node:buffer";
import { EdgeError } from "../../base/http/edge-error.ts";
import { PAGE_BYTES } from "../wasm/module.ts";

/** A guest's linear memory. Pointers and lengths are taken as the guest passed them, and checked. */
export class GuestMemory {
  private view: Buffer = Buffer.alloc(0);

  constructor(
    private readonly memory: WebAssembly.Memory,
    private readonly pages: WebAssembly.Global,
  ) {}

  /** All of the real memory, which may be more than the guest has asked for. */
  get whole(): Buffer {
    // Growing detaches the old buffer.
    if (this.view.length === 0) this.view = Buffer.from(this.memory.buffer);
    return this.view;
  }

  /** As the guest sees it. */
  get size(): number {
    return this.pages.value * PAGE_BYTES;
  }

  /** A view, valid until the guest runs again. */
  bytes(pointer: number, length: number): Buffer {
    const start = this.check(pointer, length);
    return this.whole.subarray(start, start + (length >>> 0));
  }

  copy(pointer: number, length: number): Uint8Array {
    return new Uint8Array(this.bytes(pointer, length));
  }

  text(pointer: number, length: number, encoding: "utf8" | "latin1" | "utf16le" = "utf8"): string {
    const start = this.check(pointer, length);
    return this.whole.toString(encoding, start, start + (length >>> 0));
  }

  write(pointer: number, bytes: Uint8Array): void {
    this.whole.set(bytes, this.check(pointer, bytes.length));
  }

  /** Writes `text`, which is `length` bytes long as UTF-8. */
  writeText(pointer: number, text: string, length: number): void {
    this.whole.write(text, this.check(pointer, length), length);
  }

  readU32(pointer: number): number {
    return this.whole.readUInt32LE(this.check(pointer, 4));
  }

  writeU32(pointer: number, value: number): void {
    this.whole.writeUInt32LE(value, this.check(pointer, 4));
  }

  writeU64(pointer: number, value: bigint): void {
    this.whole.writeBigUInt64LE(value, this.check(pointer, 8));
  }

  /** Returns the pointer as unsigned. A range outside the memory traps the invocation. */
  check(pointer: number, length: number): number {
    const start = pointer >>> 0;
    if (start + (length >>> 0) <= this.size) return start;
    throw new EdgeError("guest-trap", `the guest passed ${length >>> 0} bytes at ${start}, outside its memory`);
  }
}
