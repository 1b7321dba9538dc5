import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import * as v from "valibot";
import { OperatorError } from "../../base/errors.ts";
import { decodeMessage, encodeMessage, PROTOCOL_VERSION, peerId } from "./protocol.ts";

const CHECKSUM_BYTES = 4;
const MAX_TOKEN_LENGTH = 2048;

const contents = v.tuple([v.string(), peerId, v.string(), v.instance(Uint8Array)]);

/** What a token says. `peer` pins the inviting node's identity, so the secret is shown to nobody else. */
export interface Invitation {
  fleet: string;
  peer: string;
  address: string;
  secret: Uint8Array;
}

function checksum(payload: Uint8Array): Buffer {
  return hash("sha256", payload, "buffer").subarray(0, CHECKSUM_BYTES);
}

export function encodeToken({ fleet, peer, address, secret }: Invitation): string {
  const payload = encodeMessage([fleet, peer, address, secret]);
  return `edged${PROTOCOL_VERSION}_${Buffer.concat([payload, checksum(payload)]).toString("base64url")}`;
}

export function decodeToken(token: string): Invitation {
  // Terminals and mail wrap long lines.
  const match = /^edged([1-9]\d{0,3})_(.*)$/.exec(token.slice(0, MAX_TOKEN_LENGTH).replace(/\s/g, ""));
  if (!match) throw new OperatorError('that is not a token; "edged token" on a member of the fleet prints one');
  const [, version, encoded = ""] = match;
  if (Number(version) > PROTOCOL_VERSION) {
    const versions = `version ${version} of the peer protocol, and this edged only ${PROTOCOL_VERSION}`;
    throw new OperatorError(`the token is from a newer edged, which speaks ${versions}; upgrade this node`);
  }
  const bytes = Buffer.from(encoded, "base64url");
  const payload = bytes.subarray(0, -CHECKSUM_BYTES);
  const intact = bytes.toString("base64url") === encoded && checksum(payload).equals(bytes.subarray(-CHECKSUM_BYTES));
  try {
    if (intact) {
      const [fleet, peer, address, secret] = decodeMessage(contents, payload);
      return { fleet, peer, address, secret };
    }
  } catch {
    // As damaged as one with a wrong checksum.
  }
  throw new OperatorError("the token is truncated or mistyped; copy the whole line");
}
