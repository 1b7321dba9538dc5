/** The few system calls that neither runtime wraps. */
export interface Libc extends Disposable {
  socket(domain: number, type: number, protocol: number): number;
  sendto(socket: number, data: Uint8Array, length: bigint, flags: number, address: Uint8Array, size: number): bigint;
  listen(socket: number, backlog: number): number;
  close(descriptor: number): number;
  madvise(memory: Uint8Array, length: bigint, advice: number): number;
  mincore(memory: Uint8Array, length: bigint, pages: Uint8Array): number;
  getrusage(who: number, usage: Uint8Array): number;
  getpagesize(): number;
}

interface Library {
  symbols: unknown;
  close(): void;
}
declare const Deno: { dlopen(path: string, symbols: object): Library } | undefined;

const SIGNATURES = {
  socket: [["i32", "i32", "i32"], "i32"],
  sendto: [["i32", "buffer", "u64", "i32", "buffer", "u32"], "i64"],
  listen: [["i32", "i32"], "i32"],
  close: [["i32"], "i32"],
  madvise: [["buffer", "u64", "i32"], "i32"],
  mincore: [["buffer", "u64", "buffer"], "i32"],
  getrusage: [["i32", "buffer"], "i32"],
  getpagesize: [[], "i32"],
};

export async function openLibc(): Promise<Libc> {
  const [parameters, result] = typeof Deno === "undefined" ? ["args", "returns"] : ["parameters", "result"];
  const symbols = Object.fromEntries(
    Object.entries(SIGNATURES).map(([name, [takes, gives]]) => [name, { [parameters]: takes, [result]: gives }]),
  );
  const { dlopen } = typeof Deno === "undefined" ? await import("bun:ffi") : Deno;
  const library: Library = dlopen("libc.so.6", symbols);
  return { ...(library.symbols as Libc), [Symbol.dispose]: () => library.close() };
}
