/**
 * The component model's canonical ABI, for the types that the host's interfaces use. Generated bindings would copy
 * whatever a guest points at, without bound and without looking at the clock.
 */
import { Buffer } from "node:buffer";
import type { Sandbox } from "../../sandbox/sandbox.ts";
import type { ComponentCall } from "./call.ts";
import { trap } from "./trap.ts";

export type Host = Sandbox<ComponentCall>;
type Flat = number | bigint;

export interface Type<T> {
  size: number;
  alignment: number;
  /** The core types that it takes as a parameter. */
  flat: readonly string[];
  /** Takes its values off the front of `values`. */
  lift(host: Host, values: Flat[]): T;
  lower(host: Host, value: T): Flat[];
  load(host: Host, pointer: number): T;
  store(host: Host, pointer: number, value: T): void;
}

export type ValueOf<Of> = Of extends Type<infer T> ? T : never;
export type ValuesOf<Types> = { readonly [Key in keyof Types]: ValueOf<Types[Key]> };
// biome-ignore lint/suspicious/noExplicitAny: a `Type` both takes and gives its value, so no other type covers them all
export type AnyType = Type<any>;

const MAX_STRING_BYTES = 64 * 1024;
const MAX_LIST_ITEMS = 10_000;

function alignTo(offset: number, alignment: number): number {
  return Math.ceil(offset / alignment) * alignment;
}

function scalar<T extends Flat>(
  size: number,
  flat: string,
  convert: (value: Flat) => T,
  read: (view: Buffer) => T,
  write: (view: Buffer, value: T) => void,
): Type<T> {
  return {
    size,
    alignment: size,
    flat: [flat],
    lift: (_, values) => convert(values.shift() as Flat),
    lower: (_, value) => [value],
    load: ({ memory }, pointer) => read(memory.bytes(pointer, size)),
    store: ({ memory }, pointer, value) => write(memory.bytes(pointer, size), value),
  };
}

function unsigned(size: number): Type<number> {
  return scalar(
    size,
    "i32",
    // Within a variant, it may come as an i64.
    (value) => (Number(typeof value === "bigint" ? BigInt.asUintN(32, value) : value) >>> 0) % 2 ** (8 * size),
    (view) => view.readUIntLE(0, size),
    (view, value) => view.writeUIntLE(value, 0, size),
  );
}

/** A type with the layout of `inner` and another value. */
export function mapped<Inner, T>(
  inner: Type<Inner>,
  up: (value: Inner, host: Host) => T,
  down: (value: T, host: Host) => Inner,
): Type<T> {
  return {
    ...inner,
    lift: (host, values) => up(inner.lift(host, values), host),
    lower: (host, value) => inner.lower(host, down(value, host)),
    load: (host, pointer) => up(inner.load(host, pointer), host),
    store: (host, pointer, value) => inner.store(host, pointer, down(value, host)),
  };
}

export const u8: Type<number> = unsigned(1);
export const u16: Type<number> = unsigned(2);
export const u32: Type<number> = unsigned(4);
export const u64: Type<bigint> = scalar(
  8,
  "i64",
  (value) => BigInt.asUintN(64, BigInt(value)),
  (view) => view.readBigUInt64LE(),
  (view, value) => view.writeBigUInt64LE(value),
);
export const s64: Type<bigint> = mapped(
  u64,
  (value) => BigInt.asIntN(64, value),
  (value) => BigInt.asUintN(64, value),
);
export const f64: Type<number> = scalar(
  8,
  "f64",
  Number,
  (view) => view.readDoubleLE(),
  (view, value) => view.writeDoubleLE(value),
);
export const bool: Type<boolean> = mapped(u8, Boolean, Number);

/** A record too, whose fields lie the same way. */
export function tuple<const Types extends readonly AnyType[]>(...types: Types): Type<ValuesOf<Types>> {
  let end = 0;
  const fields = types.map((type) => {
    const offset = alignTo(end, type.alignment);
    end = offset + type.size;
    return { type, offset };
  });
  const alignment = Math.max(1, ...types.map((type) => type.alignment));
  return {
    size: alignTo(end, alignment),
    alignment,
    flat: types.flatMap((type) => type.flat),
    lift: (host, values) => types.map((type) => type.lift(host, values)) as ValuesOf<Types>,
    lower: (host, value) => types.flatMap((type, index) => type.lower(host, value[index])),
    load: (host, pointer) => fields.map(({ type, offset }) => type.load(host, pointer + offset)) as ValuesOf<Types>,
    store(host, pointer, value) {
      for (const [index, { type, offset }] of fields.entries()) type.store(host, pointer + offset, value[index]);
    },
  };
}

// biome-ignore lint/suspicious/noConfusingVoidType: it is what a function with no result returns
export const unit: Type<void | undefined> = mapped(
  tuple(),
  () => undefined,
  () => [] as [],
);

const span = tuple(u32, u32);

/** Lifted, it is a view that is valid until the guest runs again. */
export const bytes: Type<Uint8Array> = mapped(
  span,
  ([pointer, length], { memory }): Uint8Array => memory.bytes(pointer, length),
  (value, host): [number, number] => {
    const pointer = host.allocate(value.length, 1);
    host.memory.write(pointer, value);
    return [pointer, value.length];
  },
);

/** Bytes as text. What a guest passes counts toward what its invocation may hold. */
export function text(encoding: "utf8" | "latin1"): Type<string> {
  return mapped(
    bytes,
    (value, { call }) => {
      if (value.length > MAX_STRING_BYTES) throw trap(`passed text of over ${MAX_STRING_BYTES} bytes`);
      call.chargeText(value.length);
      return (value as Buffer).toString(encoding);
    },
    (value) => Buffer.from(value, encoding),
  );
}

export const string: Type<string> = text("utf8");

export function list<T>(item: Type<T>): Type<readonly T[]> {
  return mapped(
    span,
    ([pointer, length], host) => {
      if (length > MAX_LIST_ITEMS) throw trap(`passed a list of over ${MAX_LIST_ITEMS} items`);
      host.memory.check(pointer, length * item.size);
      return Array.from({ length }, (_, index) => item.load(host, pointer + index * item.size));
    },
    (values, host): [number, number] => {
      const pointer = host.allocate(values.length * item.size, item.alignment);
      for (const [index, value] of values.entries()) {
        host.checkLimits();
        item.store(host, pointer + index * item.size, value);
      }
      return [pointer, values.length];
    },
  );
}

export type Case<Cases> = {
  [Name in keyof Cases]: undefined extends ValueOf<Cases[Name]>
    ? readonly [name: Name, value?: ValueOf<Cases[Name]>]
    : readonly [name: Name, value: ValueOf<Cases[Name]>];
}[keyof Cases];

/** `cases` are in the order of their discriminants. No variant of these interfaces flattens to a float. */
export function variant<Cases extends Record<string, AnyType>>(cases: Cases): Type<Case<Cases>> {
  const [names, types] = [Object.keys(cases), Object.values(cases)];
  const alignment = Math.max(...types.map((type) => type.alignment));
  const payload = Array.from({ length: Math.max(...types.map((type) => type.flat.length)) }, (_, index) =>
    types.some((type) => type.flat[index] === "i64") ? "i64" : "i32",
  );
  const take = (index: number, read: (type: AnyType) => unknown): Case<Cases> => {
    const type = types[index];
    if (!type) throw trap(`passed case ${index} of a variant that has ${types.length}`);
    return [names[index], read(type)] as unknown as Case<Cases>;
  };
  return {
    size: alignTo(alignment + Math.max(...types.map((type) => type.size)), alignment),
    alignment,
    flat: ["i32", ...payload],
    lift(host, values) {
      const own = values.splice(0, 1 + payload.length);
      return take(u32.lift(host, own), (type) => type.lift(host, own));
    },
    lower(host, [name, value]) {
      const own = (cases[name] as AnyType).lower(host, value);
      return [
        names.indexOf(name as string),
        ...payload.map((type, index) => (type === "i64" ? BigInt : Number)(own[index] ?? 0)),
      ];
    },
    load: (host, pointer) => take(u8.load(host, pointer), (type) => type.load(host, pointer + alignment)),
    store(host, pointer, [name, value]) {
      u8.store(host, pointer, names.indexOf(name as string));
      (cases[name] as AnyType).store(host, pointer + alignment, value);
    },
  };
}

/** Cases that carry nothing. */
export function plain<const Name extends string>(...names: Name[]): Record<Name, typeof unit> {
  return Object.fromEntries(names.map((name) => [name, unit])) as Record<Name, typeof unit>;
}

export function option<T>(some: Type<T>): Type<T | undefined> {
  return mapped(
    variant({ none: unit, some: some as AnyType }),
    ([, value]) => value as T | undefined,
    (value): ["none"] | ["some", T] => (value === undefined ? ["none"] : ["some", value]),
  );
}

export type Result<Ok, Failure> = Case<{ ok: Type<Ok>; error: Type<Failure> }>;

export function result<Ok, Failure>(ok: Type<Ok>, error: Type<Failure>): Type<Result<Ok, Failure>> {
  return variant({ ok, error });
}

type Class<T> = abstract new (...parameters: never[]) => T;

/** Passing it hands the resource over. */
export function own<T extends object>(kind: Class<T>): Type<T> {
  return mapped(
    u32,
    (handle, { call }) => call.handles.take(handle, kind),
    (value, { call }) => call.handles.add(value),
  );
}

export function borrow<T extends object>(kind: Class<T>): Type<T> {
  return mapped(
    u32,
    (handle, { call }) => call.handles.get(handle, kind),
    (value, { call }) => call.handles.add(value),
  );
}
