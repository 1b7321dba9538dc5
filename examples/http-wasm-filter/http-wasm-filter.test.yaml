module: ../build/http-wasm-filter.wasm
settings: { config: shop }
origin: http://shop.internal
mocks:
  - { url: "http://shop.internal/*", status: 201, body: ordered }
steps:
  - request: { path: /orders, body: tea }
    expect: { status: 201, body: ordered, headers_match: { server-timing: '^shop;dur=\d+$' } }
