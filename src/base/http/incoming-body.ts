import { Readable } from "node:stream";
import type { HeaderList } from "./headers.ts";

const BLOCK_BYTES = 16 * 1024;

/** The connection or HTTP/2 stream that a body arrives on. */
export interface BodySender {
  /** The reader has asked for more, and `unread` may have shrunk. */
  onRead(): void;
  /** The reader has given up before the end of the body had arrived. */
  onCancel(): void;
}

/** A body that is arriving from the network. Its sender looks at `unread` to decide when to stop reading. */
export class IncomingBody extends Readable {
  /** Bytes that have arrived and that the reader has not asked for. */
  unread = 0;
  /** Complete once the body has ended. */
  trailers: HeaderList = [];
  private readonly pieces: Uint8Array[] = [];
  /** Small pieces are copied together, so that each cannot keep the whole of a read buffer alive. */
  private block: Uint8Array | undefined;
  private blockBytes = 0;
  private wanted = false;
  private finished = false;

  constructor(private readonly sender: BodySender) {
    // What waits is kept here, where it is counted, and not in the stream's own buffer.
    super({ highWaterMark: 1 });
  }

  supply(bytes: Uint8Array): void {
    if (this.destroyed || bytes.length === 0) return;
    if (this.wanted) {
      this.wanted = false;
      // A stream that is flowing hands the bytes on at once, and is ready for the next.
      if (this.push(bytes)) this.wanted = true;
      return;
    }
    this.unread += bytes.length;
    const isLarge = bytes.length >= BLOCK_BYTES;
    if (isLarge || this.blockBytes + bytes.length > BLOCK_BYTES) this.sealBlock();
    if (isLarge) {
      this.pieces.push(2 * bytes.length >= bytes.buffer.byteLength ? bytes : new Uint8Array(bytes));
      return;
    }
    this.block ??= new Uint8Array(BLOCK_BYTES);
    this.block.set(bytes, this.blockBytes);
    this.blockBytes += bytes.length;
  }

  finish(trailers: HeaderList | undefined): void {
    this.finished = true;
    if (trailers) this.trailers = trailers;
    if (this.unread === 0 && !this.destroyed) this.push(null);
  }

  /** The rest will never come. A body that has arrived whole stays readable. */
  breakOff(): void {
    if (this.finished) return;
    this.finished = true;
    this.destroy();
  }

  override _read(): void {
    if (this.pieces.length === 0) this.sealBlock();
    const piece = this.pieces.shift();
    this.wanted = piece === undefined;
    if (piece) {
      this.unread -= piece.length;
      this.push(piece);
      if (this.finished && this.unread === 0) this.push(null);
    }
    this.sender.onRead();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.pieces.length = 0;
    this.unread = 0;
    if (this.finished) this.sender.onRead();
    else this.sender.onCancel();
    done(error);
  }

  private sealBlock(): void {
    if (this.block && this.blockBytes > 0) this.pieces.push(this.block.slice(0, this.blockBytes));
    this.blockBytes = 0;
  }
}
