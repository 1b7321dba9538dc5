// A guest built with FastEdge's SDK. It holds each request until a call has been answered, without ever resuming it.
export * from "@gcoredev/proxy-wasm-sdk-as/assembly/proxy";

import {
  BufferTypeValues,
  Context,
  FilterHeadersStatusValues,
  get_buffer_bytes,
  LogLevelValues,
  log,
  makeHeaderPair,
  RootContext,
  registerRootContext,
  stream_context,
} from "@gcoredev/proxy-wasm-sdk-as/assembly";
import { getEnv, getSecret } from "@gcoredev/proxy-wasm-sdk-as/assembly/fastedge";

class Lookup extends Context {
  asked: bool = false;

  onRequestHeaders(_count: u32, _end: bool): FilterHeadersStatusValues {
    if (this.asked) return FilterHeadersStatusValues.Continue;
    this.asked = true;
    const headers = [makeHeaderPair(":method", "GET"), makeHeaderPair(":path", `/${getSecret("token")}`)];
    this.root_context.httpCall("lookup.example", headers, new ArrayBuffer(0), [], 30_000, this, (_, __, size) => {
      const answer = get_buffer_bytes(BufferTypeValues.HttpCallResponseBody, 0, u32(size));
      stream_context.headers.request.add("x-answer", String.UTF8.decode(answer));
      log(LogLevelValues.info, `answered in ${getEnv("REGION")}`);
    });
    return FilterHeadersStatusValues.StopIteration;
  }

  onResponseHeaders(_count: u32, _end: bool): FilterHeadersStatusValues {
    stream_context.headers.response.add("x-context", this.asked ? "kept" : "fresh");
    return FilterHeadersStatusValues.Continue;
  }
}

class Root extends RootContext {
  createContext(id: u32): Context {
    return new Lookup(id, this);
  }
}

registerRootContext((id: u32) => new Root(id), "lookup");
