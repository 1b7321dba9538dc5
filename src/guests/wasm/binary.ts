import { concat } from "../../base/bytes.ts";

/** The module is malformed, or uses something that the sandbox cannot bound. */
export class WasmError extends Error {}

const utf8 = new TextDecoder("utf-8", { ignoreBOM: true });

/** Reads the primitives of the WebAssembly binary format. */
export class Reader {
  position = 0;

  constructor(readonly bytes: Uint8Array) {}

  get done(): boolean {
    return this.position >= this.bytes.length;
  }

  peek(): number {
    const value = this.bytes[this.position];
    if (value === undefined) throw new WasmError("it ends too early");
    return value;
  }

  byte(): number {
    const value = this.peek();
    this.position++;
    return value;
  }

  u32(): number {
    let value = 0;
    for (let scale = 1; ; scale *= 128) {
      const byte = this.byte();
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value;
    }
  }

  /** Passes over one LEB128 number of any width and sign. */
  skipNumber(): void {
    while (this.byte() >= 0x80);
  }

  take(length: number): Uint8Array {
    if (length > this.bytes.length - this.position) throw new WasmError("it ends too early");
    this.position += length;
    return this.bytes.subarray(this.position - length, this.position);
  }

  /** The bytes that `read` consumes. */
  span(read: () => unknown): Uint8Array {
    const start = this.position;
    read();
    return this.bytes.subarray(start, this.position);
  }

  name(): string {
    return utf8.decode(this.take(this.u32()));
  }

  vector<T>(item: (reader: Reader) => T): T[] {
    const items: T[] = [];
    for (let left = this.u32(); left > 0; left--) items.push(item(this));
    return items;
  }
}

export type Bytes = ArrayLike<number>;

export function u32(value: number): number[] {
  return value < 0x80 ? [value] : [(value % 0x80) | 0x80, ...u32(Math.floor(value / 0x80))];
}

export function s32(value: number): number[] {
  return value >= -0x40 && value < 0x40 ? [value & 0x7f] : [(value & 0x7f) | 0x80, ...s32(value >> 7)];
}

/** `content` behind its length in bytes. */
export function sized(content: Bytes): Uint8Array {
  return concat([u32(content.length), content]);
}

export function vector(items: readonly Bytes[]): Uint8Array {
  return concat([u32(items.length), ...items]);
}

export function name(text: string): Uint8Array {
  return sized(new TextEncoder().encode(text));
}
