// Signs a five-minute token for whoever X-User names. The key is used by name and never enters the flare.
// A real issuer would authenticate the user first.
import { crypto, Json, now, request, response } from "../flare";

export { alloc } from "../flare";

const LIFETIME_SECONDS = 300;

export function handle_request(): i64 {
  const user = request.header("x-user");
  if (user === "") return response.send(400, "Send an X-User header.\n");

  const issuedAt = i64.parse(now("unix"));
  const claims = new Json()
    .text("sub", user)
    .raw("iat", issuedAt.toString())
    .raw("exp", (issuedAt + LIFETIME_SECONDS).toString());
  const token = crypto.signJwt("HS256", "jwt-key", claims);
  if (token === "") return response.send(503, "The secret jwt-key is not available.\n");
  return response.send(200, token, "application/jwt");
}
