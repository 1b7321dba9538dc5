# yaml-language-server: $schema=../config/node.schema.json
# Serves every example. "npm run examples" builds the modules, and "npm start" also runs this file.
listen:
  http: 127.0.0.1:8080
admin:
  listen: 127.0.0.1:9080
sites:
  - name: examples
    domains: ["*"]
    secrets:
      jwt-key: { value: only-an-example } # a real one comes from { env: NAME } or { file: path }
    flares:
      hello:
        module: build/hello.wasm
      spark-counter:
        module: build/spark-counter.wasm
        writes_spark_kv: true
      plasma-counter:
        module: build/plasma-counter.wasm
        writes_plasma_kv: true
      secret-jwt:
        module: build/secret-jwt.wasm
        allowed_secrets: [jwt-key]
      websocket-echo:
        module: build/websocket-echo.wasm
      beam-fetch:
        module: build/beam-fetch.wasm
        allowed_fetch_urls: ["http://127.0.0.1:*/hello"]
      edge-ops:
        module: build/edge-ops.wasm
    routes:
      - { path: /hello, flare: hello }
      - { path: /spark-counter, flare: spark-counter }
      - { path: /plasma-counter, flare: plasma-counter }
      - { path: /secret-jwt, flare: secret-jwt }
      - { path: /websocket-echo, flare: websocket-echo }
      - { path: /beam-fetch, flare: beam-fetch }
      - { path: /edge-ops, flare: edge-ops }
      - { path: /filtered, flare: hello, name: filtered }
    filters:
      - { module: build/proxy-wasm-filter.wasm, config: only-an-example, phase: authn, routes: [filtered] }
      - { module: build/http-wasm-filter.wasm, config: hello, routes: [filtered] }
