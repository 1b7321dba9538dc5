// A filter built with FastEdge's SDK. It answers with what it reads from the store that X-Store names.
export * from "@gcoredev/proxy-wasm-sdk-as/assembly/proxy";

import {
  Context,
  FilterHeadersStatusValues,
  LogLevelValues,
  log,
  RootContext,
  registerRootContext,
  stream_context,
} from "@gcoredev/proxy-wasm-sdk-as/assembly";
import { getEnv, getSecret, KvStore } from "@gcoredev/proxy-wasm-sdk-as/assembly/fastedge";

function show<Members>(members: Members): string {
  const parts: string[] = [];
  for (let i = 0; i < members.length; i++) parts.push(`${String.UTF8.decode(members[i].value)}=${members[i].score}`);
  return parts.join(",");
}

function report(store: KvStore): string {
  const value = store.get("a");
  const reads = [
    value && value.byteLength > 0 ? String.UTF8.decode(value) : "none",
    store.scan("*").join(","),
    show(store.zrangeByScore("z", -1, 2)),
  ];
  return `${reads.join(" ")} ${show(store.zscan("z", "t*"))} ${store.bfExists("b", "x")}`;
}

class Reader extends Context {
  onRequestHeaders(_count: u32, _end: bool): FilterHeadersStatusValues {
    const store = KvStore.open(stream_context.headers.request.get("x-store"));
    stream_context.headers.request.add("x-read", store ? report(store) : "denied");
    log(LogLevelValues.info, `in ${getEnv("REGION")} with ${getSecret("token")}`);
    return FilterHeadersStatusValues.Continue;
  }
}

class Root extends RootContext {
  createContext(id: u32): Context {
    return new Reader(id, this);
  }
}

registerRootContext((id: u32) => new Root(id), "reader");
