import { Buffer } from "node:buffer";
import { parseJson } from "../../../base/json.ts";
import { isGuestKey } from "../../../stores/keys.ts";
import type { PullResult } from "../../../stores/peers.ts";
import { listKeys, mayWrite, type Refusal, sparkGet, sparkWrite } from "../../capabilities/kv.ts";
import type { HostModule } from "../../sandbox/sandbox.ts";
import { type FlaronCall, give, MAX_ARGUMENT_BYTES, NO_RESULT, readName } from "./call.ts";

const OK = 0;
const INVALID_TTL = 1;
const NOT_AVAILABLE = 5;
const STATUS: Record<Refusal, number> = { "too-large": 2, "write-limit": 3, quota: 4, "bad-key": 8, "not-granted": 9 };

export const imports: HostModule<FlaronCall> = {
  spark_get(host, key: number, keyLength: number) {
    const record = sparkGet(host.call, readName(host, key, keyLength));
    if (!record) return NO_RESULT;
    const result = Buffer.allocUnsafe(4 + record.value.length);
    // Never 0 for a key that expires, since 0 says that it does not.
    result.writeUInt32LE(record.expiresAt && Math.max(1, Math.ceil((record.expiresAt - Date.now()) / 1000)));
    result.set(record.value, 4);
    return give(host, "spark_get", result);
  },

  spark_set(host, key: number, keyLength: number, pointer: number, length: number, ttl: number) {
    const [name, value] = [readName(host, key, keyLength), host.memory.bytes(pointer, length)];
    if (ttl < 0) return INVALID_TTL;
    const refusal = sparkWrite(host.call, name, { expiresAt: ttl && Date.now() + ttl * 1000, value });
    return refusal ? STATUS[refusal] : OK;
  },

  spark_delete(host, key: number, keyLength: number) {
    sparkWrite(host.call, readName(host, key, keyLength), null);
  },

  spark_list(host) {
    const keys = listKeys(host.call, "spark", () => host.checkLimits());
    return give(host, "spark_list", keys && JSON.stringify(keys));
  },

  spark_pull: {
    wait(host, node: number, nodeLength: number, list: number, listLength: number): Promise<PullResult | number> {
      const { call } = host;
      const name = readName(host, node, nodeLength);
      const keys = admitPull(call, host.memory.bytes(list, listLength));
      if (typeof keys === "string") return Promise.resolve(-STATUS[keys]);
      return call.guest.peers?.pull(name, call.guest.grants.site, keys) ?? Promise.resolve(-NOT_AVAILABLE);
    },

    deliver({ call }, result: PullResult | number) {
      if (typeof result === "number") return result;
      if ("failure" in result) {
        call.warn(`spark_pull failed: ${result.failure}`);
        return result.tooLarge ? -STATUS["too-large"] : -NOT_AVAILABLE;
      }
      call.stores.refresh();
      for (const [key, remainingMs, value] of result.entries) {
        const refusal = sparkWrite(call, key, { expiresAt: remainingMs && Date.now() + remainingMs, value });
        if (refusal) return -STATUS[refusal];
      }
      return result.entries.length;
    },
  },
};

/** The keys to pull, each of which will count as a write. */
function admitPull(call: FlaronCall, encoded: Buffer): string[] | Refusal {
  if (!mayWrite(call, "spark")) return "not-granted";
  if (call.pulled) return "write-limit";
  const keys = encoded.length <= MAX_ARGUMENT_BYTES ? parseJson(encoded) : undefined;
  if (!Array.isArray(keys) || !keys.every((key) => typeof key === "string" && isGuestKey(key))) return "bad-key";
  if (keys.length > call.guest.grants.limits.store_writes) return "write-limit";
  call.pulled = true;
  return keys;
}
