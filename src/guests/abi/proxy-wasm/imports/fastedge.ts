import { Buffer } from "node:buffer";
import type { HostModule } from "../../../sandbox/sandbox.ts";
import { headText } from "../../filter/header-map.ts";
import { Status } from "../constants.ts";
import type { VmCall } from "../vm.ts";
import { give, type Host } from "./helpers.ts";

function secret(host: Host, key: number, size: number, pointerOut: number, lengthOut: number): number {
  return give(host, host.call.secret(headText(host, key, size)), pointerOut, lengthOut);
}

function secretAt(host: Host, key: number, size: number, at: number, pointerOut: number, lengthOut: number): number {
  return give(host, host.call.secret(headText(host, key, size), at >>> 0), pointerOut, lengthOut);
}

export const imports: HostModule<VmCall> = {
  proxy_secret_get: secret,
  proxy_get_secret: secret,
  proxy_secret_get_effective_at: secretAt,
  proxy_get_effective_at_secret: secretAt,

  proxy_dictionary_get(host, key: number, size: number, pointerOut: number, lengthOut: number) {
    const { env } = host.call.guest.grants;
    const name = host.memory.text(key, size);
    return give(host, Object.hasOwn(env, name) ? Buffer.from(env[name] as string) : undefined, pointerOut, lengthOut);
  },

  stats_set_user_diag({ call, memory }, pointer: number, length: number) {
    call.log("info", memory.bytes(pointer, length));
    return Status.ok;
  },
};
