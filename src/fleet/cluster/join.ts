import { messageOf, OperatorError } from "../../base/errors.ts";
import { TOMBSTONE_HORIZON_MS } from "../../stores/plasma-record.ts";
import { Channel } from "./channel.ts";
import type { Dialer, Scheduler } from "./environment.ts";
import { type FleetState, formerFleets, newFleetState } from "./fleet-file.ts";
import { type Answer, Refusal } from "./protocol.ts";
import type { Invitation } from "./token.ts";

export interface Applicant {
  name: string;
  address: string | null;
  /** The fleet that it is in now, if any. */
  current: FleetState | undefined;
  /** A new key, and a dialer that has it. */
  key: string;
  dialer: Dialer;
  scheduler: Scheduler;
}

/** Redeems an invitation, and returns the state that makes the node a member. It changes nothing on this node. */
export async function requestAdmission(invitation: Invitation, applicant: Applicant): Promise<FleetState> {
  const { current, dialer, scheduler } = applicant;
  const others = current?.members.filter(({ removed }) => !removed) ?? [];
  if (current?.fleet !== invitation.fleet && others.length > 0) {
    throw new OperatorError(`this node is in another fleet, with ${others[0]?.name}; run "edged leave" first`);
  }
  const fresh = newFleetState(applicant.key);
  const { members, voucher, lineage, collected } = await redeem(invitation, applicant, current?.number ?? fresh.number);

  const former = current ? formerFleets(current) : [];
  const until = former.find(({ fleet }) => fleet === invitation.fleet)?.until;
  // What it holds from before the horizon may be keys whose deletion the fleet no longer remembers.
  const missedDeletes = until !== undefined && collected > until;
  return {
    ...fresh,
    fleet: invitation.fleet,
    number: members.find(({ id }) => id === dialer.id)?.number ?? fresh.number,
    members: members.filter(({ id }) => id !== dialer.id),
    voucher,
    lineage,
    collected,
    isNewcomer: current?.fleet !== invitation.fleet || current.isNewcomer,
    former: former.filter(({ fleet }) => fleet !== invitation.fleet),
    forgetBefore: missedDeletes ? scheduler.wallMs() - TOMBSTONE_HORIZON_MS : (current?.forgetBefore ?? 0),
  };
}

async function redeem(
  { peer, address: inviter, secret }: Invitation,
  { name, address, dialer, scheduler }: Applicant,
  number: number,
): Promise<Answer<"join">> {
  let channel: Channel | undefined;
  try {
    channel = new Channel(await dialer.dial(peer, inviter), scheduler);
    channel.pipe.admit();
    return await channel.ask("join", { secret, name, address, number });
  } catch (error) {
    if (!(error instanceof Refusal))
      throw new OperatorError(`cannot reach the node at ${inviter}: ${messageOf(error)}`);
    const remedy = error.code.startsWith("token-") ? '; get a new one with "edged token"' : "";
    throw new OperatorError(`cannot join through ${inviter}: ${error.message}${remedy}`);
  } finally {
    channel?.close();
  }
}
