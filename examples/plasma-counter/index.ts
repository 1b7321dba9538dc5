// Counts visits in a CRDT counter, to which any number of writers can add without losing a count.
import { Json, plasma, response } from "../flare";

export { alloc } from "../flare";

export function handle_request(): i64 {
  const total = plasma.add("visits", 1);
  if (!total) return response.send(500, "the counter could not be incremented\n");
  return response.json(new Json().raw("visits", total.value.toString()));
}
