/** The numbers of RFC 9113, and the writing of frames as text in which each character stands for one byte. */

export const PREFACE = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
export const FRAME_HEADER_BYTES = 9;
/** The largest payload that every peer takes. The node sends and accepts no larger one. */
export const MAX_FRAME_BYTES = 16_384;
export const DEFAULT_WINDOW_BYTES = 65_535;
export const MAX_31_BITS: number = 2 ** 31 - 1;

export const FrameType = {
  data: 0,
  headers: 1,
  priority: 2,
  reset: 3,
  settings: 4,
  pushPromise: 5,
  ping: 6,
  goAway: 7,
  windowUpdate: 8,
  continuation: 9,
} as const;

export const Flag = { endStream: 0x1, ack: 0x1, endHeaders: 0x4, padded: 0x8, priority: 0x20 } as const;

export const Setting = {
  headerTableSize: 1,
  enablePush: 2,
  maxConcurrentStreams: 3,
  initialWindowSize: 4,
  maxFrameSize: 5,
} as const;

export const ErrorCode = {
  none: 0,
  protocol: 1,
  internal: 2,
  flowControl: 3,
  streamClosed: 5,
  frameSize: 6,
  refusedStream: 7,
  cancel: 8,
  compression: 9,
  enhanceYourCalm: 11,
} as const;

/** The peer has broken a rule in a way that ends the connection. */
export class SessionError extends Error {
  constructor(
    readonly errorCode: number,
    message: string,
  ) {
    super(message);
  }
}

export function uint32(value: number): string {
  return String.fromCharCode(value >>> 24, (value >>> 16) & 255, (value >>> 8) & 255, value & 255);
}

export function frameHeader(length: number, type: number, flags: number, stream: number): string {
  return String.fromCharCode(0, length >>> 8, length & 255, type, flags) + uint32(stream);
}

export function frame(type: number, flags: number, stream: number, payload: string): string {
  return frameHeader(payload.length, type, flags, stream) + payload;
}

export function settingsFrame(settings: readonly (readonly [id: number, value: number])[]): string {
  const payload = settings.map(([id, value]) => String.fromCharCode(0, id) + uint32(value));
  return frame(FrameType.settings, 0, 0, payload.join(""));
}

/** A HEADERS frame, and as many CONTINUATION frames as the block needs. */
export function headerFrames(stream: number, block: string, endStream: boolean): string {
  let frames = "";
  for (let start = 0; start === 0 || start < block.length; start += MAX_FRAME_BYTES) {
    const isLast = start + MAX_FRAME_BYTES >= block.length;
    const flags = (isLast ? Flag.endHeaders : 0) | (start === 0 && endStream ? Flag.endStream : 0);
    const payload = start === 0 && isLast ? block : block.slice(start, start + MAX_FRAME_BYTES);
    frames += frame(start === 0 ? FrameType.headers : FrameType.continuation, flags, stream, payload);
  }
  return frames;
}
