import { Buffer } from "node:buffer";
import { type ComponentCall, Pollable } from "../call.ts";
import { blocking, func, resource, witInterface } from "../interface.ts";
import { InputStream, IoError, OutputStream, type StreamError, WINDOW_BYTES } from "../streams.ts";
import { trap } from "../trap.ts";
import { bool, borrow, bytes, list, own, type Result, result, string, u32, u64, unit, variant } from "../types.ts";

/** The specification allows 4,096 bytes in a blocking write, but some SDKs pass more. */
const MAX_WRITE_BYTES = 16 * WINDOW_BYTES;

const streamError = variant({ "last-operation-failed": own(IoError), closed: unit });
const [input, output] = [borrow(InputStream), borrow(OutputStream)];
const [data, count, done] = [result(bytes, streamError), result(u64, streamError), result(unit, streamError)];

function read(stream: InputStream, most: bigint): Result<Uint8Array, StreamError> {
  const taken = stream.read(Math.min(Number(most), WINDOW_BYTES));
  return taken instanceof Uint8Array ? ["ok", taken] : ["error", taken];
}

function skip(stream: InputStream, most: bigint): Result<bigint, StreamError> {
  const taken = read(stream, most);
  return taken[0] === "ok" ? ["ok", BigInt(taken[1].length)] : taken;
}

function write(stream: OutputStream, content: Uint8Array, call: ComponentCall): Result<undefined, StreamError> {
  const failure = stream.write(content, call);
  return failure ? ["error", failure] : ["ok"];
}

function checked(length: number | bigint, permitted: number): number {
  if (length > permitted) throw trap(`wrote ${length} bytes to a stream that had room for ${permitted}`);
  return Number(length);
}

const roomOf = (stream: OutputStream): number => (stream.closed ? MAX_WRITE_BYTES : stream.room);

function flush(stream: OutputStream): Result<undefined, StreamError> {
  return stream.closed ? ["error", ["closed"]] : ["ok"];
}

function splice(
  target: OutputStream,
  source: InputStream,
  most: bigint,
  call: ComponentCall,
): Result<bigint, StreamError> {
  if (target.closed) return ["error", ["closed"]];
  const taken = read(source, most < target.room ? most : BigInt(target.room));
  if (taken[0] === "error") return taken;
  const failure = target.write(Buffer.from(taken[1]), call);
  return failure ? ["error", failure] : ["ok", BigInt(taken[1].length)];
}

export const IO_INTERFACES = [
  witInterface(
    "wasi:io/error",
    resource("error", { "to-debug-string": func([borrow(IoError)], string, ([{ code }]) => code[0]) }),
  ),
  witInterface("wasi:io/poll", {
    ...resource("pollable", {
      ready: func([borrow(Pollable)], bool, ([pollable]) => pollable.isReady()),
      block: blocking([borrow(Pollable)], unit, (pollables, { call }) => [call.until(pollables), () => undefined]),
    }),
    poll: blocking([list(borrow(Pollable))], list(u32), ([pollables], { call }) => {
      if (pollables.length === 0) throw trap("polled an empty list");
      return [call.until(pollables), () => pollables.flatMap((pollable, index) => (pollable.isReady() ? [index] : []))];
    }),
  }),
  witInterface("wasi:io/streams", {
    ...resource("input-stream", {
      read: func([input, u64], data, ([stream, most]) => read(stream, most)),
      skip: func([input, u64], count, ([stream, most]) => skip(stream, most)),
      "blocking-read": blocking([input, u64], data, ([stream, most], { call }) => [
        call.until([stream.readable]),
        () => read(stream, most),
      ]),
      "blocking-skip": blocking([input, u64], count, ([stream, most], { call }) => [
        call.until([stream.readable]),
        () => skip(stream, most),
      ]),
      subscribe: func([input], own(Pollable), ([stream]) => stream.readable),
    }),
    ...resource("output-stream", {
      // A guest that asks in a loop, and never waits, would otherwise keep the room from ever being made.
      "check-write": blocking([output], count, ([stream], { call }) => [
        stream.writable.isReady() ? undefined : call.until([stream.writable, Pollable.after(1)]),
        () => (stream.closed ? ["error", ["closed"]] : ["ok", BigInt(stream.room)]),
      ]),
      write: func([output, bytes], done, ([stream, content], { call }) => {
        checked(content.length, roomOf(stream));
        return write(stream, content, call);
      }),
      "write-zeroes": func([output, u64], done, ([stream, length], { call }) =>
        write(stream, Buffer.alloc(checked(length, roomOf(stream))), call),
      ),
      "blocking-write-and-flush": blocking([output, bytes], done, ([stream, content], { call }) => {
        checked(content.length, MAX_WRITE_BYTES);
        return [call.until([stream.writable]), () => write(stream, content, call)];
      }),
      "blocking-write-zeroes-and-flush": blocking([output, u64], done, ([stream, length], { call }) => [
        call.until([stream.writable]),
        () => write(stream, Buffer.alloc(checked(length, MAX_WRITE_BYTES)), call),
      ]),
      flush: func([output], done, ([stream]) => flush(stream)),
      "blocking-flush": blocking([output], done, ([stream], { call }) => [
        call.until([stream.writable]),
        () => flush(stream),
      ]),
      subscribe: func([output], own(Pollable), ([stream]) => stream.writable),
      splice: func([output, input, u64], count, (values, { call }) => splice(...values, call)),
      "blocking-splice": blocking([output, input, u64], count, ([target, source, most], { call }) => [
        call.until([new Pollable(() => target.closed || (target.room > 0 && source.readable.isReady()))]),
        () => splice(target, source, most, call),
      ]),
    }),
  }),
];
