/** Finds strings in structured values: JSON, a `google.protobuf.Struct`, or a request's metadata. */
import { Buffer } from "node:buffer";
import { isMapping } from "../../../base/json.ts";
import { Reader } from "../../../guests/wasm/binary.ts";

const MAX_DEPTH = 32;

function select(value: unknown, segment: string): unknown {
  if (typeof value === "string") return value === segment ? value : undefined;
  if (Array.isArray(value))
    return (/^\d+$/.test(segment) ? value[Number(segment)] : undefined) ?? value.find((item) => item === segment);
  if (!isMapping(value)) return undefined;
  if (Object.hasOwn(value, segment)) return value[segment];
  return segment === "0" ? soleValue(value) : undefined;
}

function soleValue(mapping: object): unknown {
  const values = Object.values(mapping);
  return values.length === 1 ? values[0] : undefined;
}

export function lookUp(root: unknown, path: readonly string[], keys: readonly string[]): string[] | undefined {
  const reached = path.reduce(select, root);
  const found =
    keys.length === 0 ? reached : keys.map((key) => select(reached, key)).find((value) => value !== undefined);
  const result = [isMapping(found) ? soleValue(found) : found].flat();
  return result.every((item) => typeof item === "string") ? result : undefined;
}

/** The length-delimited fields of a message. Numbers and booleans are skipped, since no lookup can give one. */
function fieldsOf(bytes: Uint8Array): [number: number, content: Uint8Array][] {
  const reader = new Reader(bytes);
  const fields: [number, Uint8Array][] = [];
  while (!reader.done) {
    const tag = reader.u32();
    const type = tag & 7;
    if (type === 2) fields.push([tag >>> 3, reader.take(reader.u32())]);
    else if (type === 0) reader.skipNumber();
    else if (type === 1 || type === 5) reader.take(type === 1 ? 8 : 4);
    else throw new Error("it is not protobuf");
  }
  return fields;
}

/** Throws if it is malformed. */
export function decodeStruct(bytes: Uint8Array, depth = 0): object {
  const entries = fieldsOf(bytes).map(([, entry]) => {
    const fields = new Map(fieldsOf(entry));
    return [Buffer.from(fields.get(1) ?? []).toString(), decodeValue(fields.get(2) ?? new Uint8Array(0), depth + 1)];
  });
  return Object.fromEntries(entries);
}

function decodeValue(bytes: Uint8Array, depth: number): unknown {
  if (depth > MAX_DEPTH) throw new Error("it is nested too deeply");
  const [kind, content] = fieldsOf(bytes).at(-1) ?? [0, bytes];
  if (kind === 3) return Buffer.from(content).toString();
  if (kind === 5) return decodeStruct(content, depth);
  return kind === 6 ? fieldsOf(content).map(([, item]) => decodeValue(item, depth + 1)) : null;
}
