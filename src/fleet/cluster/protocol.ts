/**
 * The peer protocol. Every frame is one MessagePack value, checked against these schemas before it is used. Unknown
 * fields and message types are ignored, so a later release can add either without a new version.
 */
import { Decoder, Encoder } from "@msgpack/msgpack";
import * as v from "valibot";
import { FANOUT, LEAF_DIGITS, SUM_BYTES } from "../../stores/hash-tree.ts";
import { isGuestKey } from "../../stores/keys.ts";
import { NODE_NUMBERS } from "../../stores/snowflake.ts";

export const PROTOCOL_VERSION = 1;

/** Members that a node remembers, removed ones included. */
export const MAX_RECORDS = 8192;
export const MAX_LINKS = 64;
export const MAX_PREFIXES = 256;
export const MAX_FINGERPRINTS = 8192;
export const MAX_ENTRIES = 8192;
export const MAX_TALLIES = 2048;
const MAX_PULL_KEYS = 10_000;
export const BLOB_CHUNK_BYTES = 256 * 1024;
const MAX_HOPS = 32;
export const MAX_LINEAGE = 32;

/** Before a peer is known to be a member, and after. The second holds the largest value with room to spare. */
export const MAX_GREETING_BYTES = 16 * 1024;
export const MAX_FRAME_BYTES = 16 * 1024 * 1024;
export const MAX_GOSSIP_BYTES = 1024 * 1024;

const whole = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
const bytes = v.custom<Uint8Array>((input) => input instanceof Uint8Array);
const text = (maxLength: number) => v.pipe(v.string(), v.maxLength(maxLength));
const listOf = <Item extends v.GenericSchema>(item: Item, max: number) => v.pipe(v.array(item), v.maxLength(max));

export const peerId = v.pipe(v.string(), v.regex(/^[A-Za-z0-9]{1,64}$/));
const name = v.pipe(v.string(), v.regex(/^[\w.:*[\]~-]{1,253}$/));
const address = v.nullable(v.pipe(v.string(), v.regex(/^[\w.:[\]-]{1,260}$/)));
const nodeNumber = v.pipe(whole, v.maxValue(NODE_NUMBERS - 1));
const incarnations = (max: number) => listOf(v.tuple([peerId, whole]), max);
const guestKey = v.pipe(v.string(), v.check(isGuestKey));

/** What the fleet knows of a member that does not change while it runs. */
export const identitySchema = v.object({
  id: peerId,
  name,
  /** Null for a node that can only dial out. */
  address,
  /** Its part of a snowflake ID. */
  number: nodeNumber,
  removed: v.nullable(v.picklist(["left", "evicted"])),
});

const memberRecord = v.object({
  ...identitySchema.entries,
  /** Raised by the member itself with every change. The record with the higher one wins. */
  incarnation: whole,
  /** When its process started. */
  run: whole,
  /** The members that it hears from, each with the lowest incarnation that it vouches for. */
  links: incarnations(MAX_LINKS),
});

/** A member's word that it admitted a node, for members that have not heard of that node yet. */
export const voucherSchema = v.object({ by: peerId, signature: text(200) });

/** The vouchers of a node's inviter, of that one's inviter and so on, for a member that has heard of neither. */
export const lineageSchema = v.optional(listOf(voucherSchema, MAX_LINEAGE), () => []);

export const knownMemberSchema = v.object({ ...identitySchema.entries, seen: whole });

const hello = v.object({
  fleet: text(64),
  member: memberRecord,
  voucher: v.nullable(voucherSchema),
  lineage: lineageSchema,
  /** When the sender last had the receiver in its fleet, if ever. */
  seen: v.nullable(whole),
  /** The time of the latest delete that the sender has forgotten. */
  collected: whole,
});

const entries = listOf(
  v.tuple([v.pipe(v.string(), v.regex(/^p\/[\w.:*[\]~-]{1,253}\/[\w.:-]{1,256}$/)), bytes]),
  MAX_ENTRIES,
);
const prefixes = (maxDigits: number) =>
  listOf(v.pipe(v.string(), v.regex(/^[0-9a-f]*$/), v.maxLength(maxDigits)), MAX_PREFIXES);
const position = text(600);
const members = v.object({ members: listOf(memberRecord, MAX_RECORDS) });

/** Requests: what each asks, and what it is answered. */
export const REQUESTS = {
  /** Opens a link between two members. */
  hello: [hello, hello],
  /** Redeems an invitation. */
  join: [
    v.object({ secret: bytes, name, address, number: nodeNumber }),
    v.object({
      members: listOf(knownMemberSchema, MAX_RECORDS),
      voucher: voucherSchema,
      lineage: lineageSchema,
      collected: whole,
    }),
  ],
  /** The records that are newer than those that the sender knows. */
  members: [v.object({ known: incarnations(MAX_RECORDS) }), members],
  /** Hands over records, for when the sender needs to know that they have arrived. */
  announce: [members, v.object({})],
  /** Nodes of the hash tree. */
  tree: [
    v.object({ prefixes: prefixes(LEAF_DIGITS - 1) }),
    v.object({ nodes: listOf(v.pipe(bytes, v.length(FANOUT * SUM_BYTES)), MAX_PREFIXES) }),
  ],
  /** A page of the plasma records below `prefixes`, without those whose fingerprints the sender has. */
  records: [
    v.object({
      prefixes: prefixes(LEAF_DIGITS),
      have: v.pipe(bytes, v.maxLength(MAX_FINGERPRINTS * SUM_BYTES)),
      after: position,
    }),
    v.object({ entries, next: v.nullable(position) }),
  ],
  /** spark entries with the milliseconds that they have left, from the last node of `route`. */
  pull: [
    v.object({ route: listOf(peerId, MAX_HOPS), site: name, keys: listOf(guestKey, MAX_PULL_KEYS) }),
    v.object({ entries: listOf(v.tuple([guestKey, whole, bytes]), MAX_PULL_KEYS) }),
  ],
  /** A piece of a module by its SHA-256, or a key of the keyring by its ID. */
  blob: [
    v.object({ kind: v.picklist(["module", "key"]), id: v.pipe(v.string(), v.regex(/^[0-9a-f]{64}$/)), offset: whole }),
    v.object({ chunk: v.nullable(v.object({ size: whole, bytes: v.pipe(bytes, v.maxLength(BLOB_CHUNK_BYTES)) })) }),
  ],
  /** Which revision of a deployment the last node of `route` serves. */
  serving: [
    v.object({ route: listOf(peerId, MAX_HOPS), key: text(2048) }),
    v.object({ revision: text(64), site: text(253), notes: listOf(text(1000), 20) }),
  ],
} as const;

export const refusalSchema = v.object({ code: text(32), message: text(1000) });

/** Messages that are not answered. */
export const NOTICES = {
  heartbeat: v.object({
    incarnation: whole,
    /** The receiver's incarnation that the sender suspects of having failed. */
    suspected: v.nullable(whole),
    /** Digests of the sender's member records and of its plasma. */
    members: text(32),
    plasma: text(32),
  }),
  /** Why the sender is closing the link. */
  goodbye: refusalSchema,
} as const;

export const frameSchema = v.object({
  kind: v.picklist(["request", "answer", "refusal", "notice"]),
  /** Pairs a request with its answer or refusal. */
  id: whole,
  type: text(32),
  body: v.unknown(),
});

export const gossipSchema = v.object({
  from: peerId,
  members: v.optional(members.entries.members, []),
  deltas: v.optional(entries, []),
  tallies: v.optional(listOf(v.tuple([text(32), text(64), whole, whole]), MAX_TALLIES), []),
});

export type RequestType = keyof typeof REQUESTS;
export type Question<Type extends RequestType> = v.InferOutput<(typeof REQUESTS)[Type][0]>;
export type Answer<Type extends RequestType> = v.InferOutput<(typeof REQUESTS)[Type][1]>;
export type NoticeType = keyof typeof NOTICES;
export type Notice<Type extends NoticeType> = v.InferOutput<(typeof NOTICES)[Type]>;
export type Frame = v.InferOutput<typeof frameSchema>;
export type Gossip = v.InferInput<typeof gossipSchema>;
export type Identity = v.InferOutput<typeof identitySchema>;
export type KnownMember = v.InferOutput<typeof knownMemberSchema>;
export type MemberRecord = v.InferOutput<typeof memberRecord>;

/** A peer's "no", or this node's. `code` is for programs and the message for the operator. */
export class Refusal extends Error {
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

const encoder = new Encoder();
const decoder = new Decoder({ maxArrayLength: 2 * MAX_PULL_KEYS, maxMapLength: 64, maxExtLength: 0 });

export function encodeMessage(message: object): Uint8Array {
  return encoder.encode(message);
}

/** Both throw a `Refusal` for anything malformed. */
export function decodeMessage<Schema extends v.GenericSchema>(schema: Schema, data: Uint8Array): v.InferOutput<Schema> {
  let value: unknown;
  try {
    value = decoder.decode(data);
  } catch {
    throw new Refusal("malformed", "a message is not MessagePack");
  }
  return checked(schema, value);
}

export function checked<Schema extends v.GenericSchema>(schema: Schema, value: unknown): v.InferOutput<Schema> {
  const result = v.safeParse(schema, value, { abortEarly: true });
  if (result.success) return result.output;
  throw new Refusal("malformed", `a message is malformed at ${v.getDotPath(result.issues[0]) ?? "its top"}`);
}
