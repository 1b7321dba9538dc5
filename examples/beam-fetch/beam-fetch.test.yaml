module: ../build/beam-fetch.wasm
settings: { allowed_fetch_urls: ["https://api.example/*"] }
mocks:
  - { url: "https://api.example/motto", headers: { content-type: text/plain }, body: on the edge }
steps:
  - request: { path: "/?url=https://api.example/motto" }
    expect: { status: 200, headers: { x-fetched-type: text/plain }, body: on the edge }
  - request: { path: "/?url=https://other.example/" }
    expect: { status: 502, logs: no pattern allows the URL }
