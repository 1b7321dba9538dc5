module: ../build/hello.wasm
steps:
  - request: { path: /there?a=1 }
    expect:
      status: 200
      content_type: text/plain
      body: "Hello from edged! You asked for http://localhost/there?a=1\n"
