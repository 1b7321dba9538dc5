// Reads a random one of the site's keys. The path /fill/N adds 10,000 keys from N on, and /N reads among the first N.
import { request, response, spark, utf8 } from "../../../examples/flare";

export { alloc } from "../../../examples/flare";

// The functions declared after this line are imported from that module.
declare module "env";
declare function seed(): f64;

export function handle_request(): i64 {
  const url = request.url();
  const count = i32.parse(url.slice(url.lastIndexOf("/") + 1));
  if (url.includes("/fill/")) {
    for (let key = count; key < count + 10_000; key++)
      if (spark.set(key.toString(), utf8("stored")) !== 0) unreachable();
    return response.send(200, "filled");
  }
  const entry = spark.get((u64(seed()) % count).toString());
  return entry ? response.send(200, entry.text) : response.send(500, "missing");
}
