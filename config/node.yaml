# yaml-language-server: $schema=./node.schema.json
# The configuration of one edged node. Relative paths start at this file's folder.
# "edged check" validates it, "edged run" serves it, and "edged reload" reloads it.

node:
  # name: edge-1              # default: the host name
  data_dir: ./data # spark and plasma are stored here

listen:
  http: 127.0.0.1:8080 # 0.0.0.0:80 serves every interface
  # https: 0.0.0.0:443
  trusted_proxies: [] # CIDR ranges whose X-Forwarded-* headers are believed
  # proxy_protocol: true      # those proxies begin each connection with a PROXY header
  # threads: auto             # half of the cores

admin:
  listen: 127.0.0.1:9080 # /healthz, and the API behind the commands

# Needed to be in a fleet. Then "edged token" on a member, and "edged join TOKEN" here.
# cluster:
#   listen: 0.0.0.0:7946
#   advertise: edge-1.example.net:7946

log:
  level: info # debug, info, warn or error
  access: false # a line for each request

sites:
  - name: main # the namespace of its spark, plasma and secrets
    domains: ["*"] # or [shop.example, "*.shop.example"]
    origin: http://127.0.0.1:3000 # takes the requests that no flare answers; or h2c://, unix:/path
    # tls: { cert: main.pem, key: main.key, redirect_http: true }

    # secrets:
    #   jwt-key: { env: JWT_KEY }   # or { file: path }, { value: text }

    # "edged inspect counter.wasm" prints the lines that a module needs.
    # flares:
    #   counter:
    #     module: counter.wasm
    #     writes_spark_kv: true
    #     allowed_secrets: [jwt-key]
    #     allowed_fetch_urls: ["https://api.example/*"]
    #     limits: { cpu_ms: 100, timeout_ms: 30000, memory_mb: 128 }

    # routes:
    #   - { path: /count/*, flare: counter }
    #   - { path: /static/*, methods: [GET], origin: "http://127.0.0.1:3001" }

    # Built-in policies, and Proxy-Wasm or http-wasm modules, that see each request first.
    # filters:
    #   - use: rate-limit
    #     config: { limits: [{ max_value: 100, seconds: 1, variables: [req.ip] }] }
    #   - { module: headers.wasm, config: { header: x-edge } }
