module: ../build/secret-jwt.wasm
secrets: { jwt-key: only-an-example }
steps:
  - name: without a user
    request: { path: / }
    expect: { status: 400 }
  - name: with one
    request: { path: /, headers: { x-user: ada } }
    expect: { content_type: application/jwt, body_matches: '^eyJ[\w-]+\.eyJzdWIiOiJhZGEi[\w-]+\.[\w-]{43}$' }
