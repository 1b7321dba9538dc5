import { join } from "node:path";
import * as v from "valibot";
import { OperatorError } from "../../base/errors.ts";
import { readIfPresent, writeAtomically } from "../../stores/data-directory.ts";
import { NODE_NUMBERS } from "../../stores/snowflake.ts";
import { identitySchema, knownMemberSchema, lineageSchema, voucherSchema } from "./protocol.ts";

const fleetState = v.object({
  /** This node's private key. It is made anew with each fleet that the node founds or joins. */
  key: v.string(),
  fleet: v.string(),
  number: identitySchema.entries.number,
  voucher: v.nullable(voucherSchema),
  lineage: lineageSchema,
  /** All but this node. */
  members: v.array(knownMemberSchema),
  /** Only hashes of their secrets. */
  invitations: v.array(v.object({ hash: v.string(), expires: v.number(), used: v.boolean() })),
  /** The time of the latest delete that some member is known to have forgotten. */
  collected: v.number(),
  /** Fleets that this node has been in, and until when. */
  former: v.array(v.object({ fleet: v.string(), until: v.number() })),
  /** If not 0, plasma writes before this time must be dropped before the node links to any member. */
  forgetBefore: v.number(),
  /** Its deployments were made outside this fleet, and must yield to the fleet's before it links to any member. */
  isNewcomer: v.optional(v.boolean(), false),
});

/** What a node remembers of its fleet: `fleet.json` in the data directory. */
export type FleetState = v.InferOutput<typeof fleetState>;

const MAX_FORMER_FLEETS = 16;

export function newFleetState(key: string): FleetState {
  // At random, so that IDs from before a join are unlikely to be another member's too.
  const number = Math.floor(Math.random() * NODE_NUMBERS);
  const empty = { voucher: null, lineage: [], members: [], invitations: [], collected: 0, former: [], forgetBefore: 0 };
  return { key, fleet: crypto.randomUUID(), number, isNewcomer: false, ...empty };
}

/** The fleets that a node has been in once it has left the one of `state`. */
export function formerFleets({ fleet, members, former }: FleetState): FleetState["former"] {
  const seen = members.filter(({ removed }) => !removed).map((member) => member.seen);
  if (seen.length === 0) return former;
  const others = former.filter((entry) => entry.fleet !== fleet);
  return [{ fleet, until: Math.min(...seen) }, ...others].slice(0, MAX_FORMER_FLEETS);
}

export async function readFleetState(directory: string): Promise<FleetState | undefined> {
  const path = join(directory, "fleet.json");
  const content = await readIfPresent(path);
  if (content === undefined) return undefined;
  const result = v.safeParse(v.pipe(v.string(), v.parseJson(), fleetState), content.toString());
  if (result.success) return result.output;
  throw new OperatorError(`${path} is damaged; restore it, or remove it and join the fleet again`);
}

export function writeFleetState(directory: string, state: FleetState): Promise<void> {
  return writeAtomically(join(directory, "fleet.json"), `${JSON.stringify(state, null, 2)}\n`);
}

export async function isFleetMember(directory: string): Promise<boolean> {
  const state = await readFleetState(directory).catch(() => undefined);
  return state?.members.some(({ removed }) => !removed) ?? false;
}
