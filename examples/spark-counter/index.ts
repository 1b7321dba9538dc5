// Counts visits to this node. A flare runs one invocation at a time, so the read and the write cannot interleave
// with another request's, and the response leaves only once the write is on the disk.
import { Json, response, spark, utf8 } from "../flare";

export { alloc } from "../flare";

export function handle_request(): i64 {
  const entry = spark.get("visits");
  const visits = (entry ? i64.parse(entry.text) : 0) + 1;
  const status = spark.set("visits", utf8(visits.toString()));
  if (status !== 0) return response.send(500, `spark_set failed with status ${status}\n`);
  return response.json(new Json().raw("visits", visits.toString()));
}
