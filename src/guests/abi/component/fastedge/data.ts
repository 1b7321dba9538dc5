/** The interfaces of `gcore:fastedge` that read and keep data. */
import { Buffer } from "node:buffer";
import type { NamedStore } from "../../../../stores/named/reader.ts";
import { Cache, CacheRefusal } from "../../../capabilities/cache.ts";
import { mayOpen, queryStore } from "../../../capabilities/named-stores.ts";
import { func, resource, type WitFunction, witInterface } from "../interface.ts";
import {
  type AnyType,
  bool,
  borrow,
  bytes,
  f64,
  type Host,
  list,
  option,
  own,
  plain,
  type Result,
  result,
  s64,
  string,
  type Type,
  tuple,
  u32,
  u64,
  unit,
  type ValueOf,
  type ValuesOf,
  variant,
} from "../types.ts";

const secretResult = result(option(string), variant({ ...plain("access-denied", "decrypt-error"), other: string }));
const storeError = variant({ ...plain("no-such-store", "access-denied", "internal-error"), other: string });
const cacheError = variant({ ...plain("access-denied", "internal-error"), other: string });
const scored = list(tuple(bytes, f64));

function secret({ call }: Host, name: string, atSeconds?: number): ValueOf<typeof secretResult> {
  const value = call.secret(name, atSeconds);
  if (value) return ["ok", Buffer.from(value).toString()];
  return call.guest.grants.allowed_secrets.includes(name) ? ["ok"] : ["error", ["access-denied"]];
}

class OpenStore {
  constructor(readonly name: string) {}
}

function query<const Parameters extends readonly AnyType[], Output>(
  parameters: Parameters,
  output: Type<Output>,
  read: (store: NamedStore, values: ValuesOf<Parameters>) => Output,
): WitFunction {
  return func([borrow(OpenStore), tuple(...parameters)], result(output, storeError), ([{ name }, values], host) => {
    const answer = queryStore(host, name, (store) => read(store, values as ValuesOf<Parameters>));
    return ("refusal" in answer ? ["error", ["other", answer.refusal]] : ["ok", answer.value]) as Result<
      Output,
      ValueOf<typeof storeError>
    >;
  });
}

function cached<const Parameters extends readonly AnyType[], Output>(
  parameters: Parameters,
  output: Type<Output>,
  use: (cache: Cache, values: ValuesOf<Parameters>) => Output,
): WitFunction {
  return func(parameters, result(output, cacheError), (values, host): Result<Output, ValueOf<typeof cacheError>> => {
    try {
      return ["ok", use(new Cache(host.call, () => host.checkLimits()), values)] as Result<Output, never>;
    } catch (error) {
      if (!(error instanceof CacheRefusal)) throw error;
      return ["error", error.denied ? ["access-denied"] : ["other", error.message]];
    }
  });
}

const writing = (entry: WitFunction): WitFunction => ({ ...entry, needs: ["spark-writes"] });

export const DATA_INTERFACES = [
  witInterface(
    "gcore:fastedge/dictionary",
    {
      get: func([string], option(string), ([name], { call: { guest } }) =>
        Object.hasOwn(guest.grants.env, name) ? guest.grants.env[name] : undefined,
      ),
    },
    "environment",
  ),
  witInterface(
    "gcore:fastedge/secret",
    {
      get: func([string], secretResult, ([name], host) => secret(host, name)),
      "get-effective-at": func([string, u32], secretResult, ([name, at], host) => secret(host, name, at)),
    },
    "secrets",
  ),
  witInterface("gcore:fastedge/utils", {
    "set-user-diag": func([bytes], unit, ([note], { call }) => call.log("info", note as Buffer)),
  }),
  witInterface(
    "gcore:fastedge/key-value",
    resource("store", {
      "static open": func([string], result(own(OpenStore), storeError), ([name], { call }) =>
        mayOpen(call, name) ? ["ok", new OpenStore(name)] : ["error", ["access-denied"]],
      ),
      get: query([string], option(bytes), (store, [key]) => store.get(key)),
      scan: query([string], list(string), (store, [pattern]) => store.scan(pattern)),
      "zrange-by-score": query([string, f64, f64], scored, (store, values) => store.rangeByScore(...values)),
      zscan: query([string, string], scored, (store, values) => store.scanMembers(...values)),
      "bf-exists": query([string, string], bool, (store, values) => store.hasItem(...values)),
    }),
    "stores",
    "kv",
  ),
  witInterface(
    "gcore:fastedge/cache-sync",
    {
      get: cached([string], option(bytes), (cache, [key]) => cache.get(key)),
      exists: cached([string], bool, (cache, [key]) => cache.get(key) !== undefined),
      set: writing(cached([string, bytes, option(u64)], unit, (cache, values) => cache.set(...values))),
      delete: writing(cached([string], unit, (cache, [key]) => cache.delete(key))),
      incr: writing(cached([string, s64], s64, (cache, values) => cache.add(...values))),
      expire: writing(cached([string, u64], bool, (cache, values) => cache.expire(...values))),
      purge: writing(cached([], u64, (cache) => cache.purge(""))),
      "purge-prefix": writing(cached([string], u64, (cache, [prefix]) => cache.purge(prefix))),
    },
    "stores",
  ),
];
