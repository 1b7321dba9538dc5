module: ../build/proxy-wasm-filter.wasm
settings: { config: open-sesame }
steps:
  - name: without the key
    request: { path: / }
    expect: { status: 401, headers: { x-admitted-by: null } }
  - name: with it, the built-in origin answers
    request: { path: /orders, headers: { x-api-key: open-sesame } }
    expect: { status: 200, headers: { x-admitted-by: proxy-wasm-filter }, json: { method: GET } }
