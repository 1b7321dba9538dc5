import { readableBytes } from "../../../stores/plasma-record.ts";
import { listKeys, plasmaAdd, plasmaAssign, plasmaGet, type Refusal } from "../../capabilities/kv.ts";
import type { HostModule } from "../../sandbox/sandbox.ts";
import { type FlaronCall, give, type Host, readName } from "./call.ts";

/** The ABI has no status for a full plasma store; "write limit" is the nearest. */
const STATUS: Record<Refusal, number> = { "write-limit": 2, quota: 2, "too-large": 3, "bad-key": 4, "not-granted": 5 };

function assign(host: Host, key: string, value: Uint8Array | null): number {
  const refusal = plasmaAssign(host.call, key, value);
  return refusal ? STATUS[refusal] : 0;
}

function giveValue(host: Host, name: string, value: Uint8Array | bigint | undefined): bigint {
  return give(host, name, value === undefined ? value : readableBytes(value));
}

export const imports: HostModule<FlaronCall> = {
  plasma_get: (host, key: number, keyLength: number) =>
    giveValue(host, "plasma_get", plasmaGet(host.call, readName(host, key, keyLength))),

  plasma_set: (host, key: number, keyLength: number, value: number, valueLength: number) =>
    assign(host, readName(host, key, keyLength), host.memory.bytes(value, valueLength)),

  plasma_delete: (host, key: number, keyLength: number) => assign(host, readName(host, key, keyLength), null),

  plasma_increment: (host, key: number, keyLength: number, amount: bigint) =>
    giveValue(host, "plasma_increment", plasmaAdd(host.call, readName(host, key, keyLength), amount)),

  plasma_decrement: (host, key: number, keyLength: number, amount: bigint) =>
    giveValue(host, "plasma_decrement", plasmaAdd(host.call, readName(host, key, keyLength), -amount)),

  plasma_list(host) {
    const keys = listKeys(host.call, "plasma", () => host.checkLimits());
    return give(host, "plasma_list", keys && JSON.stringify(keys));
  },
};
