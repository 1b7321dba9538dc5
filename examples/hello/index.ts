// The smallest flare: it answers every request itself.
import { request, response } from "../flare";

export { alloc } from "../flare";

export function handle_request(): i64 {
  return response.send(200, `Hello from edged! You asked for ${request.url()}\n`);
}
