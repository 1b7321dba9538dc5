module: ../build/edge-ops.wasm
steps:
  - request: { path: / }
    expect: { json: { input: on the edge, base64: b24gdGhlIGVkZ2U=, url: on%20the%20edge } }
