import { Buffer } from "node:buffer";
import type { Connection, Stream } from "@libp2p/interface";
import type { Pipe } from "../environment.ts";
import { MAX_FRAME_BYTES, MAX_GREETING_BYTES } from "../protocol.ts";

const LENGTH_BYTES = 4;
/** What may wait for a peer that does not read, before its connection is cut. */
const MAX_UNSENT_BYTES = 2 * MAX_FRAME_BYTES;
const CLOSE_DEADLINE_MS = 1000;

/** Frames, each behind its length, on the one stream that edged opens on a connection. */
export class StreamPipe implements Pipe {
  readonly peer: string;
  private maxFrameBytes: number;
  private chunks: Uint8Array[] = [];
  private buffered = 0;
  /** How much must be buffered before there is anything to do. */
  private needed = LENGTH_BYTES;

  constructor(
    private readonly stream: Stream,
    private readonly connection: Connection,
    private readonly onAdmit: () => void,
  ) {
    this.peer = connection.remotePeer.toString();
    // Whoever this node dials has proved an identity that it chose.
    this.maxFrameBytes = connection.direction === "outbound" ? MAX_FRAME_BYTES : MAX_GREETING_BYTES;
  }

  get unsentBytes(): number {
    return this.stream.writeBufferLength;
  }

  listen(onFrame: (frame: Uint8Array) => void, onClose: () => void, onProgress?: () => void): void {
    this.stream.addEventListener("message", ({ data }) => {
      onProgress?.();
      this.receive(data.subarray(), onFrame);
    });
    for (const event of ["close", "remoteCloseWrite"] as const) this.stream.addEventListener(event, onClose);
    this.connection.addEventListener("close", onClose);
  }

  send(frame: Uint8Array): void {
    if (this.stream.writeStatus !== "writable") return;
    const length = Buffer.alloc(LENGTH_BYTES);
    length.writeUInt32BE(frame.length);
    try {
      this.stream.send(Buffer.concat([length, frame]));
      if (this.unsentBytes > MAX_UNSENT_BYTES) throw new Error("the peer does not read");
    } catch (error) {
      this.connection.abort(error as Error);
    }
  }

  admit(): void {
    this.maxFrameBytes = MAX_FRAME_BYTES;
    this.onAdmit();
  }

  close(): void {
    const signal = AbortSignal.timeout(CLOSE_DEADLINE_MS);
    this.stream
      .close({ signal })
      .then(() => this.connection.close({ signal }))
      .catch((error) => this.connection.abort(error));
  }

  private receive(chunk: Uint8Array, onFrame: (frame: Uint8Array) => void): void {
    this.chunks.push(chunk);
    this.buffered += chunk.length;
    if (this.buffered < this.needed) return;
    let rest = Buffer.concat(this.chunks);
    for (;;) {
      this.needed = LENGTH_BYTES + (rest.length < LENGTH_BYTES ? 0 : rest.readUInt32BE());
      if (this.needed > LENGTH_BYTES + this.maxFrameBytes) {
        this.connection.abort(new Error("a frame is too large"));
        return;
      }
      if (rest.length < this.needed) break;
      onFrame(rest.subarray(LENGTH_BYTES, this.needed));
      rest = rest.subarray(this.needed);
    }
    this.chunks = [rest];
    this.buffered = rest.length;
  }
}
