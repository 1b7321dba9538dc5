module: ../build/spark-counter.wasm
spark: { visits: "41" }
steps:
  - request: { path: / }
    expect: { json: { visits: 42 } }
  - request: { path: / }
    expect: { json: { visits: 43 } }
