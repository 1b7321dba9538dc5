/** FastEdge's calls on the named stores. A handle is the place of its store in `allowed_kv_stores`, from 1. */
import { Buffer } from "node:buffer";
import { MAX_NAME_BYTES } from "../../../../config/store-content.ts";
import type { NamedStore, Scored } from "../../../../stores/named/reader.ts";
import { mayOpen, queryStore } from "../../../capabilities/named-stores.ts";
import type { HostModule } from "../../../sandbox/sandbox.ts";
import { Status } from "../constants.ts";
import type { VmCall } from "../vm.ts";
import { give, giveNumber, type Host } from "./helpers.ts";

const ACCESS_DENIED = 2;

/** One that is longer than any valid one is cut, and so stays invalid without being read whole. */
function text({ memory }: Host, pointer: number, length: number): string {
  return memory.text(pointer, Math.min(length >>> 0, 4 * MAX_NAME_BYTES + 4));
}

function query(host: Host, handle: number, answer: (store: NamedStore) => number): number {
  const name = host.call.guest.grants.allowed_kv_stores[handle - 1];
  if (name === undefined) return Status.badArgument;
  const outcome = queryStore(host, name, answer);
  return "refusal" in outcome ? Status.internalFailure : outcome.value;
}

/** The count, the lengths, and then the items, each with a NUL that its length leaves out. */
function encodeList(items: Uint8Array[]): Uint8Array {
  const lengths = Uint32Array.from([items.length, ...items.map(({ length }) => length)]);
  return Buffer.concat([new Uint8Array(lengths.buffer), ...items.flatMap((item) => [item, Uint8Array.of(0)])]);
}

function encodeScored(members: Scored[]): Uint8Array {
  return encodeList(
    members.map(([member, score]) => Buffer.concat([member, new Uint8Array(Float64Array.of(score).buffer)])),
  );
}

type Out = [pointerOut: number, lengthOut: number];

export const imports: HostModule<VmCall> = {
  proxy_kv_store_open(host, pointer: number, length: number, handleOut: number) {
    const name = text(host, pointer, length);
    const handle = mayOpen(host.call, name) ? host.call.guest.grants.allowed_kv_stores.indexOf(name) + 1 : undefined;
    return giveNumber(host, handle, handleOut, ACCESS_DENIED);
  },
  // The Rust SDK takes any status but 0 for a failure, so a missing key is a null pointer.
  proxy_kv_store_get: (host, handle: number, key: number, size: number, ...out: Out) =>
    query(host, handle, (store) => give(host, store.get(text(host, key, size)) ?? "", ...out)),
  proxy_kv_store_scan: (host, handle: number, pattern: number, size: number, ...out: Out) =>
    query(host, handle, (store) =>
      give(host, encodeList(store.scan(text(host, pattern, size)).map((key) => Buffer.from(key))), ...out),
    ),
  proxy_kv_store_zrange_by_score: (
    host,
    handle: number,
    key: number,
    size: number,
    min: number,
    max: number,
    ...out: Out
  ) =>
    query(host, handle, (store) =>
      give(host, encodeScored(store.rangeByScore(text(host, key, size), min, max)), ...out),
    ),
  proxy_kv_store_zscan: (
    host,
    handle: number,
    key: number,
    size: number,
    pattern: number,
    patternSize: number,
    ...out: Out
  ) =>
    query(host, handle, (store) =>
      give(host, encodeScored(store.scanMembers(text(host, key, size), text(host, pattern, patternSize))), ...out),
    ),
  proxy_kv_store_bf_exists: (
    host,
    handle: number,
    key: number,
    size: number,
    item: number,
    itemSize: number,
    out: number,
  ) =>
    query(host, handle, (store) =>
      giveNumber(host, Number(store.hasItem(text(host, key, size), text(host, item, itemSize))), out, Status.ok),
    ),
};
