// A tour of the host's helpers: hashes, encodings, IDs and the time.
import { crypto, encoding, id, Json, now, response, utf8 } from "../flare";

export { alloc } from "../flare";

const INPUT = "on the edge";

export function handle_request(): i64 {
  return response.json(
    new Json()
      .text("input", INPUT)
      .text("sha256", crypto.hash("sha256", INPUT))
      .text("base64", encoding.toBase64(utf8(INPUT)))
      .text("hex", encoding.toHex(utf8(INPUT)))
      .text("url", encoding.toUrl(INPUT))
      .text("random", crypto.randomHex(8))
      .text("uuid", id.uuid("v7"))
      .text("ulid", id.ulid())
      .text("ksuid", id.ksuid())
      .text("nanoid", id.nanoid())
      .text("snowflake", id.snowflake())
      .text("time", now("rfc3339")),
  );
}
