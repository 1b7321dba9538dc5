import { Buffer } from "node:buffer";
import { SharedLock } from "./shared-lock.ts";
import { steadyNow } from "./steady-clock.ts";

/** Behind the lock come two integers and a double. */
const Header = { version: 1, length: 2, storedAt: 2, bytes: 24 } as const;

/** The latest copy of a text that any thread has fetched. Each thread parses it once. */
export class SharedDocument<Value> {
  private readonly lock: SharedLock;
  private readonly integers: Int32Array;
  private readonly doubles: Float64Array;
  private readonly bytes: Uint8Array;
  private version = 0;
  private value: Value | undefined;

  constructor(
    memory: SharedArrayBuffer,
    private readonly parse: (text: string) => Value,
  ) {
    this.lock = new SharedLock(memory);
    this.integers = new Int32Array(memory, 0, Header.bytes / 4);
    this.doubles = new Float64Array(memory, 0, Header.bytes / 8);
    this.bytes = new Uint8Array(memory, Header.bytes);
  }

  static byteLength(maxBytes: number): number {
    return Header.bytes + maxBytes;
  }

  /** Undefined until one has been stored. */
  get current(): Value | undefined {
    if (Atomics.load(this.integers, Header.version) === this.version) return this.value;
    this.lock.acquire();
    const copy = Buffer.from(this.bytes.subarray(0, this.integers[Header.length]));
    this.version = this.integers[Header.version] as number;
    this.lock.release();
    this.value = this.parse(copy.toString());
    return this.value;
  }

  get ageMs(): number {
    return steadyNow() - (this.doubles[Header.storedAt] as number);
  }

  /** Throws what `parse` throws, and then the copy before stays. `content` must fit the memory. */
  store(content: Buffer): void {
    this.value = this.parse(content.toString());
    this.lock.acquire();
    this.bytes.set(content);
    this.integers[Header.length] = content.length;
    this.doubles[Header.storedAt] = steadyNow();
    this.version = Atomics.add(this.integers, Header.version, 1) + 1;
    this.lock.release();
  }
}
