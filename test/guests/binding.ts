// AssemblyScript. Uses what the examples leave out of their binding.
import { crypto, encoding, Json, plasma, request, response, secret, spark, utf8 } from "../../examples/flare";

export { alloc } from "../../examples/flare";

function text(bytes: ArrayBuffer): string {
  return String.UTF8.decode(bytes);
}

function useSpark(): string {
  spark.set("b", utf8("1"));
  spark.set("a", utf8("2"), 60);
  const entry = spark.get("a");
  const before = `${spark.keys().join(",")} ${entry ? entry.secondsLeft : 0} ${spark.pull("other", ["a"])}`;
  spark.remove("a");
  return `${before} ${spark.keys().join(",")}`;
}

function usePlasma(): string {
  plasma.set("p", utf8("v"));
  return `${text(plasma.get("p"))} ${plasma.keys().join(",")} ${plasma.remove("p")} ${plasma.keys().join(",")}`;
}

export function handle_request(): i64 {
  trace("traced", 1, Math.random() < 1 ? 1.5 : 0);
  assert(request.method() !== "DELETE", "not this method");
  return response.json(
    new Json()
      .text("request", `${request.method()} ${text(request.body())}`)
      .text("spark", useSpark())
      .text("plasma", usePlasma())
      .text("secret", text(secret("key")))
      .text("hmac", crypto.hmac("key", "x"))
      .text("sealed", crypto.decrypt("key", crypto.encrypt("key", 'a\n"b"')))
      .text("decoded", `${text(encoding.fromBase64("aGk="))} ${text(encoding.fromHex("6869"))}`),
  );
}
