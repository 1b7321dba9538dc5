module: ../build/plasma-counter.wasm
steps:
  - request: { path: / }
    expect: { json: { visits: 1 } }
  - request: { path: / }
    expect: { json: { visits: 2 } }
