/** The language in which 3scale's lookups work on a stack of strings. The head is its bottom, and the tail its top. */
import { Buffer, isUtf8 } from "node:buffer";
import * as v from "valibot";
import { isMapping } from "../../../base/json.ts";
import type { Logger, LogLevel } from "../../../base/telemetry/log.ts";
import { text, whole } from "../../../config/fields.ts";
import type { Problems } from "../../../config/problems.ts";
import { nearest } from "../../../config/suggest.ts";
import { either, listOf } from "../fields.ts";
import { decodeStruct, lookUp } from "./lookup.ts";
import { globMatcher } from "./patterns.ts";

const MAX_DEPTH = 32;
const MAX_STACK_SIZE = 4096;
const MAX_STACK_CHARACTERS = 256 * 1024;

type Stack = readonly string[];

/** Gives the next stack, or undefined for failure. It never changes the one that it is given. */
export type Operation = (stack: Stack, log: Logger) => Stack | undefined;

/** Compiles the operations nested at `path` in the parameters. */
type Nested = (input: unknown, ...path: (string | number)[]) => Operation[];
type Builder = (parameters: unknown, problems: Problems, nested: Nested) => Operation;

function define<Schema extends v.GenericSchema>(
  schema: Schema,
  build: (parameters: v.InferOutput<Schema>, nested: Nested) => Operation,
): Builder {
  return (parameters, problems, nested) => build(problems.validate(schema, parameters), nested);
}

export function sequence(operations: readonly Operation[]): Operation {
  return (stack, log) =>
    operations.reduce<Stack | undefined>((current, operation) => current && operation(current, log), stack);
}

const nothing = v.nullish(v.strictObject({}));
const fields = <Entries extends v.ObjectEntries>(entries: Entries) => v.nullish(v.strictObject(entries), {} as never);
const count = v.nullish(whole(0), 0);
const index = v.pipe(v.number(), v.integer("must be a whole number"));
const range = { min: count, max: v.nullish(whole(0), Number.MAX_SAFE_INTEGER) };
const placement = v.nullish(v.picklist(["append", "prepend"]), "append");
const LEVELS = {
  trace: "debug",
  debug: "debug",
  info: "info",
  warn: "warn",
  error: "error",
  critical: "error",
} as const;
const level = v.nullish(
  v.pipe(
    v.picklist(Object.keys(LEVELS)),
    v.transform((name): LogLevel => LEVELS[name as "info"]),
  ),
  "info",
);
export const segments = listOf(v.pipe(v.union([v.string(), v.number()], "must be text"), v.transform(String)));

const checking =
  (holds: (stack: Stack, log: Logger) => boolean): Operation =>
  (stack, log) =>
    holds(stack, log) ? stack : undefined;
const checkingTop = (holds: (top: string) => boolean): Operation => checking((stack) => holds(stack.at(-1) as string));

function replacingTop(change: (top: string) => Stack | undefined): Operation {
  return (stack) => {
    const values = change(stack.at(-1) as string);
    return values && stack.slice(0, -1).concat(values);
  };
}

function picking(stack: Stack, positions: readonly number[]): Stack | undefined {
  const picked = positions.map((position) => stack.at(position));
  return picked.every((value) => value !== undefined) ? picked : undefined;
}

function base64(alphabet: RegExp): Builder {
  return define(nothing, () =>
    replacingTop((top) => {
      const bytes = Buffer.from(top, "base64");
      return alphabet.test(top) && top.replace(/={1,2}$/, "").length % 4 !== 1 && isUtf8(bytes)
        ? [bytes.toString()]
        : undefined;
    }),
  );
}

/** At most `max` pieces, or any number for 0. */
function pieces(whole: string, separator: string, max: number): string[] {
  const all = whole.split(separator);
  return max === 0 || all.length <= max ? all : [...all.slice(0, max - 1), all.slice(max - 1).join(separator)];
}

const reversed = (value: string): string => [...value].reverse().join("");
const splitting = fields({ separator: v.nullish(text, ":"), max: count });

/** Gives where the head ends and where the tail starts. */
function ends(build: (stack: Stack, headEnd: number, tailStart: number) => Stack): Builder {
  return define(fields({ head: count, tail: count }), ({ head, tail }) => (stack) => {
    const headEnd = Math.min(head, stack.length);
    return build(stack, headEnd, Math.max(headEnd, stack.length - tail));
  });
}

function listed(build: (operations: Operation[]) => Operation): Builder {
  return (parameters, _, nested) => build(nested(parameters));
}

const successes = (operations: Operation[], stack: Stack, log: Logger): Stack[] =>
  operations.map((operation) => operation(stack, log)).filter((result) => result !== undefined);
const counting = (holds: (passed: number, total: number) => boolean): Builder =>
  listed((operations) => checking((stack, log) => holds(successes(operations, stack, log).length, operations.length)));

function joining(result: "append" | "prepend", kept: Stack, output: Stack | undefined): Stack | undefined {
  return output && (result === "append" ? kept.concat(output) : output.concat(kept));
}

function partial(operations: Operation[], max: number, result: "append" | "prepend"): Operation {
  return (stack, log) => joining(result, stack.slice(0, -max), sequence(operations)(stack.slice(-max), log));
}

function parsing(parse: (top: string) => unknown): Builder {
  const parameters = v.strictObject({ path: segments, keys: segments });
  // The plugin's own samples write the parameters as a list.
  const merged = v.pipe(
    v.array(v.looseObject({})),
    v.transform((items) => Object.assign({}, ...items)),
    parameters,
  );
  return define(either(Array.isArray, merged, parameters), ({ path, keys }) =>
    replacingTop((top) => {
      try {
        return lookUp(parse(top), path, keys);
      } catch {
        return undefined;
      }
    }),
  );
}

const BUILDERS: Record<string, Builder> = {
  base64_standard: base64(/^[A-Za-z0-9+/]*={0,2}$/),
  base64_urlsafe: base64(/^[\w-]*={0,2}$/),
  strlen: define(fields({ ...range, mode: v.nullish(v.picklist(["utf8", "bytes"]), "utf8") }), ({ min, max, mode }) =>
    checkingTop((top) => {
      const length = mode === "bytes" ? Buffer.byteLength(top) : [...top].length;
      return length >= min && length <= max;
    }),
  ),
  strrev: define(nothing, () => replacingTop((top) => [reversed(top)])),
  split: define(splitting, ({ separator, max }) => replacingTop((top) => pieces(top, separator, max))),
  rsplit: define(splitting, ({ separator, max }) =>
    replacingTop((top) => pieces(reversed(top), reversed(separator), max).map(reversed)),
  ),
  replace: define(
    v.strictObject({ pattern: text, with: v.string(), max: count }),
    ({ pattern, with: replacement, max }) =>
      replacingTop((top) => [pieces(top, pattern, max && max + 1).join(replacement)]),
  ),
  prefix: define(v.string(), (wanted) => checkingTop((top) => top.startsWith(wanted))),
  suffix: define(v.string(), (wanted) => checkingTop((top) => top.endsWith(wanted))),
  substr: define(v.string(), (wanted) => checkingTop((top) => top.includes(wanted))),
  glob: define(v.array(v.pipe(v.string(), v.transform(globMatcher))), (globs) =>
    checkingTop((top) => globs.some((matches) => matches(top))),
  ),

  length: define(fields(range), ({ min, max }) => checking(({ length }) => length >= min && length <= max)),
  contains: define(v.string(), (wanted) => checking((stack) => stack.includes(wanted))),
  join: define(v.string(), (separator) => (stack) => [stack.join(separator)]),
  reverse: define(nothing, () => (stack) => stack.toReversed()),
  take: ends((stack, headEnd, tailStart) => stack.slice(0, headEnd).concat(stack.slice(tailStart))),
  drop: ends((stack, headEnd, tailStart) => stack.slice(headEnd, tailStart)),
  push: define(v.string(), (value) => (stack) => stack.concat(value)),
  xchg: define(v.string(), (value) => replacingTop(() => [value])),
  pop: define(v.nullish(whole(0), 1), (n) => (stack) => stack.slice(0, Math.max(0, stack.length - n))),
  dup: define(v.nullish(index, -1), (position) => (stack) => joining("append", stack, picking(stack, [position]))),
  swap: define(v.strictObject({ from: index, to: index }), ({ from, to }) => (stack) => {
    const [a, b] = picking(stack, [from, to]) ?? [];
    return a === undefined || b === undefined ? undefined : stack.with(from, b).with(to, a);
  }),
  indexes: define(
    listOf(index),
    (positions) => (stack) => (positions.length === 0 ? stack : picking(stack, positions)),
  ),
  flat_map: listed((operations) => (stack, log) => {
    const outputs = stack.map((value) => sequence(operations)([value], log));
    return outputs.every((output) => output !== undefined) ? outputs.flat() : undefined;
  }),
  select: listed((operations) => (stack, log) => stack.flatMap((value) => sequence(operations)([value], log) ?? [])),

  // The values are credentials, so only enough of each is shown to tell them apart.
  values: define(fields({ level, id: v.nullish(v.string(), "") }), ({ level, id }) => (stack, log) => {
    const shown = stack
      .slice(0, 32)
      .map((value) => `${value.slice(0, Math.min(4, value.length >> 2))}… (${value.length})`);
    log.throttled("values", level, `[3scale-auth/stack] ${id && `${id}: `}${shown.join(", ")}`);
    return stack;
  }),
  log: define(v.strictObject({ msg: v.string(), level }), ({ msg, level }) => (stack, log) => {
    log.throttled("log", level, `[3scale-auth/config] ${msg}`);
    return stack;
  }),

  ok: define(nothing, () => (stack) => stack),
  fail: define(nothing, () => () => undefined),
  any: counting((passed) => passed >= 1),
  one_of: counting((passed) => passed === 1),
  all: counting((passed, total) => passed === total),
  none: counting((passed) => passed === 0),
  assert: listed((operations) => checking((stack, log) => sequence(operations)(stack, log) !== undefined)),
  refute: listed((operations) => checking((stack, log) => sequence(operations)(stack, log) === undefined)),
  and: listed(sequence),
  or: listed(
    (operations) => (stack, log) =>
      operations.reduce<Stack | undefined>((found, next) => found ?? next(stack, log), undefined),
  ),
  xor: listed((operations) => (stack, log) => {
    const passed = successes(operations, stack, log);
    return passed.length === 1 ? passed[0] : undefined;
  }),
  test: define(
    // biome-ignore lint/suspicious/noThenProperty: the plugin's configuration has a key of this name
    v.strictObject({ if: v.unknown(), then: v.unknown(), else: v.nullish(v.unknown(), []) }),
    (branches, nested) => {
      const condition = sequence(nested([branches.if].flat(), "if"));
      const [then, otherwise] = [sequence(nested(branches.then, "then")), sequence(nested(branches.else, "else"))];
      return (stack, log) => (condition(stack, log) ? then : otherwise)(stack, log);
    },
  ),
  cloned: define(v.strictObject({ ops: v.unknown(), result: placement }), ({ ops, result }, nested) => {
    const run = sequence(nested(ops, "ops"));
    return (stack, log) => joining(result, stack, run(stack, log));
  }),
  partial: define(
    v.strictObject({ ops: v.unknown(), max: v.nullish(whole(1), 1), result: placement }),
    ({ ops, max, result }, nested) => partial(nested(ops, "ops"), max, result),
  ),
  top: listed((operations) => partial(operations, 1, "append")),
  json: parsing(JSON.parse),
  protobuf: parsing((top) => decodeStruct(Buffer.from(top))),
};

function isWithinBounds(stack: Stack): boolean {
  const characters = stack.reduce((total, value) => total + value.length, 0);
  return stack.length > 0 && stack.length <= MAX_STACK_SIZE && characters <= MAX_STACK_CHARACTERS;
}

export function compileOperations(input: unknown, problems: Problems, depth = 0): Operation[] {
  if (depth > MAX_DEPTH) problems.fail([], `operations may be nested ${MAX_DEPTH} deep`);
  return problems.validate(v.array(v.unknown()), input).map((written, position) => {
    const [[name, parameters] = [], ...others] = isMapping(written) ? Object.entries(written) : [[written]];
    if (typeof name !== "string" || others.length > 0)
      return problems.fail([position], "must be a name, or {name: parameters}");
    const build = Object.hasOwn(BUILDERS, name) ? BUILDERS[name] : undefined;
    if (!build)
      return problems.fail(
        [position],
        `there is no operation "${name}"; the nearest is "${nearest(name, Object.keys(BUILDERS))}"`,
      );
    const own = problems.under([position, name]);
    const operation = build(parameters, own, (list, ...path) => compileOperations(list, own.under(path), depth + 1));
    return (stack, log) => {
      const result = operation(stack, log);
      return result && isWithinBounds(result) ? result : undefined;
    };
  });
}
