export const Status = {
  ok: 0,
  notFound: 1,
  badArgument: 2,
  empty: 7,
  casMismatch: 8,
  internalFailure: 10,
  unimplemented: 12,
} as const;

/** The specification has the first two of each. The rest are Envoy's, which Higress's and FastEdge's SDKs name. */
export const HeaderAction = { continue: 0, pause: 1, endStream: 2, stopAndBuffer: 3, stopAndWait: 4 } as const;
export const DataAction = { continue: 0, pause: 1, pauseAndWait: 2, pauseAndDrop: 3 } as const;

export const MapType = { request: 0, response: 2, callResponse: 6, last: 7 } as const;
export const BufferType = {
  request: 0,
  response: 1,
  callResponse: 4,
  vmConfiguration: 6,
  configuration: 7,
  redisResponse: 9,
} as const;

export const ROOT_CONTEXT = 1;

/** The number of i32 parameters of each call that only answers `UNIMPLEMENTED`. */
export const UNIMPLEMENTED = {
  proxy_grpc_call: [12, 10],
  proxy_grpc_stream: [9, 7],
  proxy_grpc_send: [4],
  proxy_grpc_cancel: [1],
  proxy_grpc_close: [1],
  proxy_inject_encoded_data_to_filter_chain: [3],
  proxy_get_upstream_hosts: [2],
  proxy_set_upstream_override_host: [2],
};

export const FASTEDGE_IMPORTS = {
  proxy_secret_get: 4,
  proxy_get_secret: 4,
  proxy_secret_get_effective_at: 5,
  proxy_get_effective_at_secret: 5,
  proxy_dictionary_get: 4,
  stats_set_user_diag: 2,
};
