module: ../build/websocket-echo.wasm
steps:
  - websocket:
      exchange:
        - send: hello
        - receive: hello
        - send_base64: AAEC
        - receive_base64: AAEC
        - close: 4001
    expect: { logs: closed with 4001 }
