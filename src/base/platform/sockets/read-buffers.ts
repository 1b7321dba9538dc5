/**
 * The runtime allocates a buffer for every read. Left to the garbage collector, those of a large body cause collection
 * after collection. So a piece that is only passed from one socket to another is freed as soon as it has been sent.
 */

const MIN_BYTES = 64 * 1024;
const disposable = new WeakSet<ArrayBufferLike>();

/**
 * Says that nothing but `piece` is left of its read buffer. Whoever keeps such a piece after writing it to a socket
 * must keep a copy.
 */
export function markDisposable(piece: Uint8Array): void {
  if (piece.length >= MIN_BYTES && piece.byteOffset < MIN_BYTES) disposable.add(piece.buffer);
}

/** For a socket to call once the runtime has copied `bytes`. It is freed if it is the end of a disposable piece. */
export function disposeOf({ buffer, byteOffset, length }: Uint8Array): void {
  if (byteOffset + length === buffer.byteLength && disposable.delete(buffer)) (buffer as ArrayBuffer).transfer(0);
}
