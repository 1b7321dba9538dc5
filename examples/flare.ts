// A typed AssemblyScript binding for the flaron/v1 ABI. Copy this one file into your project.
// Every invocation starts from fresh memory, so nothing here is ever freed: build with `--runtime stub`.

// The functions declared after this line are imported from that module.
declare module "flaron/v1";

declare function req_method(): i64;
declare function req_url(): i64;
declare function req_header_get(pointer: usize, length: i32): i64;
declare function req_body(): i64;
declare function resp_set_status(status: i32): void;
declare function resp_header_set(name: usize, nameLength: i32, pointer: usize, length: i32): void;
declare function resp_body_set(pointer: usize, length: i32): void;
declare function beam_fetch(url: usize, urlLength: i32, pointer: usize, length: i32): i64;
declare function log_info(pointer: usize, length: i32): void;
declare function log_warn(pointer: usize, length: i32): void;
declare function log_error(pointer: usize, length: i32): void;
declare function secret_get(pointer: usize, length: i32): i64;
declare function spark_get(key: usize, keyLength: i32): i64;
declare function spark_set(key: usize, keyLength: i32, pointer: usize, length: i32, ttl: i32): i32;
declare function spark_delete(key: usize, keyLength: i32): void;
declare function spark_list(): i64;
declare function spark_pull(node: usize, nodeLength: i32, pointer: usize, length: i32): i32;
declare function plasma_get(key: usize, keyLength: i32): i64;
declare function plasma_set(key: usize, keyLength: i32, pointer: usize, length: i32): i32;
declare function plasma_delete(key: usize, keyLength: i32): i32;
declare function plasma_increment(key: usize, keyLength: i32, amount: i64): i64;
declare function plasma_list(): i64;
declare function crypto_hash(pointer: usize, length: i32): i64;
declare function crypto_hmac(pointer: usize, length: i32): i64;
declare function crypto_sign_jwt(pointer: usize, length: i32): i64;
declare function crypto_encrypt_aes(pointer: usize, length: i32): i64;
declare function crypto_decrypt_aes(pointer: usize, length: i32): i64;
declare function crypto_random_bytes(length: i32): i64;
declare function encoding_base64_encode(pointer: usize, length: i32): i64;
declare function encoding_base64_decode(pointer: usize, length: i32): i64;
declare function encoding_hex_encode(pointer: usize, length: i32): i64;
declare function encoding_hex_decode(pointer: usize, length: i32): i64;
declare function encoding_url_encode(pointer: usize, length: i32): i64;
declare function encoding_url_decode(pointer: usize, length: i32): i64;
declare function id_uuid(pointer: usize, length: i32): i64;
declare function id_ulid(): i64;
declare function id_ksuid(): i64;
declare function id_nanoid(length: i32): i64;
declare function id_snowflake(): i64;
declare function timestamp(pointer: usize, length: i32): i64;
declare function ws_send(pointer: usize, length: i32): i32;
declare function ws_close_conn(code: i32): void;
declare function ws_conn_id(): i64;
declare function ws_event_type(): i64;
declare function ws_event_data(): i64;
declare function ws_close_code(): i32;

/** The host writes its results into blocks from here. Every flare must export it. */
export function alloc(size: i32): usize {
  return size > 0 ? heap.alloc(size) : 0;
}

/** What `handle_request` returns: send what was set, lay it over the origin's response, or just forward. */
export const RESPOND: i64 = (<i64>1) << 32;
export const TRANSFORM: i64 = (<i64>2) << 32;
export const PASS_THROUGH: i64 = (<i64>3) << 32;

export function utf8(text: string): ArrayBuffer {
  return String.UTF8.encode(text);
}

function at(bytes: ArrayBuffer): usize {
  return changetype<usize>(bytes);
}

/** A result is `pointer << 32 | length`. Both "none" and "empty" are 0. */
function bytesOf(result: i64, skip: i32 = 0): ArrayBuffer {
  const bytes = new ArrayBuffer(max(<i32>result - skip, 0));
  memory.copy(at(bytes), <usize>(result >>> 32) + skip, bytes.byteLength);
  return bytes;
}

function textOf(result: i64): string {
  return String.UTF8.decodeUnsafe(<usize>(result >>> 32), <i32>result);
}

function call<Result>(host: (pointer: usize, length: i32) => Result, argument: string): Result {
  const bytes = utf8(argument);
  return host(at(bytes), bytes.byteLength);
}

/** Keys need no escaping, so the host's JSON array splits at its commas. */
function keysOf(result: i64): string[] {
  const json = textOf(result);
  return json.length > 4 ? json.slice(2, -2).split('","') : [];
}

/** `text` as a JSON string. */
export function quote(text: string): string {
  const parts = ['"'];
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i);
    const plain = code >= 0x20 && code !== 0x22 && code !== 0x5c;
    parts.push(plain ? text.charAt(i) : `\\u${code.toString(16).padStart(4, "0")}`);
  }
  return `${parts.join("")}"`;
}

/** Builds a JSON object. */
export class Json {
  private fields: string[] = [];

  /** `json` is a number, an object or anything else that is JSON already. */
  raw(name: string, json: string): Json {
    this.fields.push(`${quote(name)}:${json}`);
    return this;
  }

  text(name: string, value: string): Json {
    return this.raw(name, quote(value));
  }

  toString(): string {
    return `{${this.fields.join(",")}}`;
  }
}

/** The JSON string that starts at `start`, just after its opening quote. */
function unquote(json: string, start: i32): string {
  const parts: string[] = [];
  for (let i = start; i < json.length && json.charAt(i) !== '"'; i++) {
    if (json.charAt(i) !== "\\") {
      parts.push(json.charAt(i));
    } else if (json.charAt(++i) === "u") {
      parts.push(String.fromCharCode(i32.parse(json.substr(i + 1, 4), 16)));
      i += 4;
    } else {
      const control = "bfnrt".indexOf(json.charAt(i));
      parts.push(control < 0 ? json.charAt(i) : "\b\f\n\r\t".charAt(control));
    }
  }
  return parts.join("");
}

export namespace request {
  export function method(): string {
    return textOf(req_method());
  }

  export function url(): string {
    return textOf(req_url());
  }

  /** Empty when absent. Authorization and Cookie need `requires_raw_auth`. */
  export function header(name: string): string {
    return textOf(call<i64>(req_header_get, name));
  }

  /** Needs `requires_body`. */
  export function body(): ArrayBuffer {
    return bytesOf(req_body());
  }
}

export namespace response {
  export function status(code: i32): void {
    resp_set_status(code);
  }

  export function header(name: string, value: string): void {
    const nameBytes = utf8(name);
    const valueBytes = utf8(value);
    resp_header_set(at(nameBytes), nameBytes.byteLength, at(valueBytes), valueBytes.byteLength);
  }

  export function body(bytes: ArrayBuffer): void {
    resp_body_set(at(bytes), bytes.byteLength);
  }

  /** Sets a whole response, and returns the action that sends it. */
  export function send(code: i32, text: string, type: string = "text/plain; charset=utf-8"): i64 {
    status(code);
    header("content-type", type);
    body(utf8(text));
    return RESPOND;
  }

  export function json(document: Json): i64 {
    return send(200, `${document.toString()}\n`, "application/json");
  }
}

export namespace log {
  export function info(line: string): void {
    call<void>(log_info, line);
  }

  export function warn(line: string): void {
    call<void>(log_warn, line);
  }

  export function error(line: string): void {
    call<void>(log_error, line);
  }
}

export class SparkEntry {
  /** `secondsLeft` is 0 for a key that never expires. */
  constructor(
    public value: ArrayBuffer,
    public secondsLeft: u32,
  ) {}

  get text(): string {
    return String.UTF8.decode(this.value);
  }
}

/** This node's store. Writes need `writes_spark_kv`, and return the ABI's status: 0 is success. */
export namespace spark {
  export function get(key: string): SparkEntry | null {
    const result = call<i64>(spark_get, key);
    return result === 0 ? null : new SparkEntry(bytesOf(result, 4), load<u32>(<usize>(result >>> 32)));
  }

  export function set(key: string, value: ArrayBuffer, ttlSeconds: i32 = 0): i32 {
    const name = utf8(key);
    return spark_set(at(name), name.byteLength, at(value), value.byteLength, ttlSeconds);
  }

  export function remove(key: string): void {
    call<void>(spark_delete, key);
  }

  export function keys(): string[] {
    return keysOf(spark_list());
  }

  /** Copies keys from another node. Returns how many, or a negated status. */
  export function pull(node: string, wanted: string[]): i32 {
    const name = utf8(node);
    const list = utf8(`[${wanted.map<string>((key: string): string => quote(key)).join(",")}]`);
    return spark_pull(at(name), name.byteLength, at(list), list.byteLength);
  }
}

export class Total {
  constructor(public value: i64) {}
}

/** The replicated store. Writes need `writes_plasma_kv`, and return the ABI's status: 0 is success. */
export namespace plasma {
  /** Empty when absent. A counter reads as 8 bytes, little-endian. */
  export function get(key: string): ArrayBuffer {
    return bytesOf(call<i64>(plasma_get, key));
  }

  export function set(key: string, value: ArrayBuffer): i32 {
    const name = utf8(key);
    return plasma_set(at(name), name.byteLength, at(value), value.byteLength);
  }

  export function remove(key: string): i32 {
    return call<i32>(plasma_delete, key);
  }

  /** Adds to a counter; `amount` may be negative. Null when refused. */
  export function add(key: string, amount: i64): Total | null {
    const name = utf8(key);
    const result = plasma_increment(at(name), name.byteLength, amount);
    return result === 0 ? null : new Total(load<i64>(<usize>(result >>> 32)));
  }

  export function keys(): string[] {
    return keysOf(plasma_list());
  }
}

export class Fetched {
  constructor(private json: string) {}

  get status(): i32 {
    return i32.parse(this.json.substr('{"status":'.length, 3));
  }

  get body(): string {
    return unquote(this.json, '{"status":200,"body":"'.length);
  }

  /** Empty when absent. */
  header(name: string): string {
    const field = `${quote(name.toLowerCase())}:"`;
    const found = this.json.indexOf(field, this.json.indexOf('","headers":{'));
    return found < 0 ? "" : unquote(this.json, found + field.length);
  }
}

/** Null for a denial, a time-out or a network failure. Any HTTP status is a result. */
export function fetch(
  url: string,
  method: string = "GET",
  headers: Json = new Json(),
  body: string = "",
): Fetched | null {
  const target = utf8(url);
  const options = utf8(
    new Json().text("method", method).raw("headers", headers.toString()).text("body", body).toString(),
  );
  const result = beam_fetch(at(target), target.byteLength, at(options), options.byteLength);
  return result === 0 ? null : new Fetched(textOf(result));
}

/** Empty unless `allowed_secrets` names it. */
export function secret(name: string): ArrayBuffer {
  return bytesOf(call<i64>(secret_get, name));
}

function keyed(secretName: string): Json {
  return new Json().text("secret_key", secretName);
}

/** Keys are named, so they never enter the flare's memory. Each function gives "" on failure. */
export namespace crypto {
  export function hash(algorithm: string, input: string): string {
    return textOf(call<i64>(crypto_hash, new Json().text("algorithm", algorithm).text("input", input).toString()));
  }

  export function hmac(secretName: string, input: string): string {
    return textOf(call<i64>(crypto_hmac, keyed(secretName).text("input", input).toString()));
  }

  export function signJwt(algorithm: string, secretName: string, claims: Json): string {
    const job = keyed(secretName).text("algorithm", algorithm).raw("claims", claims.toString());
    return textOf(call<i64>(crypto_sign_jwt, job.toString()));
  }

  export function encrypt(secretName: string, plaintext: string): string {
    return textOf(call<i64>(crypto_encrypt_aes, keyed(secretName).text("input", plaintext).toString()));
  }

  export function decrypt(secretName: string, ciphertext: string): string {
    return textOf(call<i64>(crypto_decrypt_aes, keyed(secretName).text("input", ciphertext).toString()));
  }

  export function randomHex(byteCount: i32): string {
    return textOf(crypto_random_bytes(byteCount));
  }
}

/** Malformed input decodes to nothing. */
export namespace encoding {
  export function toBase64(bytes: ArrayBuffer): string {
    return textOf(encoding_base64_encode(at(bytes), bytes.byteLength));
  }

  export function fromBase64(text: string): ArrayBuffer {
    return bytesOf(call<i64>(encoding_base64_decode, text));
  }

  export function toHex(bytes: ArrayBuffer): string {
    return textOf(encoding_hex_encode(at(bytes), bytes.byteLength));
  }

  export function fromHex(text: string): ArrayBuffer {
    return bytesOf(call<i64>(encoding_hex_decode, text));
  }

  export function toUrl(text: string): string {
    return textOf(call<i64>(encoding_url_encode, text));
  }

  export function fromUrl(text: string): string {
    return textOf(call<i64>(encoding_url_decode, text));
  }
}

export namespace id {
  export function uuid(version: string = "v4"): string {
    return textOf(call<i64>(id_uuid, new Json().text("version", version).toString()));
  }

  export function ulid(): string {
    return textOf(id_ulid());
  }

  export function ksuid(): string {
    return textOf(id_ksuid());
  }

  export function nanoid(length: i32 = 21): string {
    return textOf(id_nanoid(length));
  }

  export function snowflake(): string {
    return textOf(id_snowflake());
  }
}

/** `format` is unix, ms, ns, rfc3339, iso8601 or http. */
export function now(format: string): string {
  return textOf(call<i64>(timestamp, new Json().text("format", format).toString()));
}

/** For `ws_open`, `ws_message` and `ws_close`. */
export namespace socket {
  export function id(): string {
    return textOf(ws_conn_id());
  }

  export function event(): string {
    return textOf(ws_event_type());
  }

  export function message(): ArrayBuffer {
    return bytesOf(ws_event_data());
  }

  export function closeCode(): i32 {
    return ws_close_code();
  }

  /** False when the connection is gone or its buffer is full. */
  export function send(bytes: ArrayBuffer): bool {
    return ws_send(at(bytes), bytes.byteLength) === 0;
  }

  export function close(code: i32 = 1000): void {
    ws_close_conn(code);
  }
}
