// Fetches the URL in the query and relays the answer. `allowed_fetch_urls` decides which URLs it can reach.
import { encoding, fetch, Json, request, response } from "../flare";

export { alloc } from "../flare";

export function handle_request(): i64 {
  const url = request.url();
  const query = url.indexOf("?url=");
  if (query < 0) return response.send(400, "Add ?url= and the URL to fetch.\n");

  const fetched = fetch(encoding.fromUrl(url.slice(query + 5)), "GET", new Json().text("accept", "text/plain"));
  if (!fetched) return response.send(502, "The fetch was denied or failed. The node's log says why.\n");
  response.header("x-fetched-type", fetched.header("content-type"));
  return response.send(fetched.status, fetched.body);
}
