import { decodeBase64, decodeHex, decodeUrl, encodeUrl } from "../../capabilities/encoding.ts";
import type { HostModule } from "../../sandbox/sandbox.ts";
import { type FlaronCall, helper } from "./call.ts";

export const imports: HostModule<FlaronCall> = {
  encoding_base64_encode: helper("encoding_base64_encode", (input) => input.toString("base64")),
  encoding_base64_decode: helper("encoding_base64_decode", (input) => decodeBase64(input.toString("latin1"))),
  encoding_hex_encode: helper("encoding_hex_encode", (input) => input.toString("hex")),
  encoding_hex_decode: helper("encoding_hex_decode", (input) => decodeHex(input.toString("latin1"))),
  encoding_url_encode: helper("encoding_url_encode", encodeUrl),
  encoding_url_decode: helper("encoding_url_decode", (input) => decodeUrl(input.toString("latin1"))),
};
