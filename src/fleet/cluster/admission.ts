import { hash } from "node:crypto";
import { OperatorError } from "../../base/errors.ts";
import { recordOf, removal } from "./members.ts";
import type { FleetContext, Membership } from "./membership.ts";
import { type Answer, MAX_LINEAGE, MAX_RECORDS, type MemberRecord, type Question, Refusal } from "./protocol.ts";
import { encodeToken } from "./token.ts";

const MAX_INVITATIONS = 2048;
const SECRET_BYTES = 16;
/** An invitation is kept this long after it expires, to say so to whoever tries it. */
const KEEP_EXPIRED_MS = 24 * 60 * 60 * 1000;

/** Not "edged leave", which would take the original out of the fleet too. */
export const TWIN_REMEDY = "stop the copy, delete its fleet.json and join it anew";

type Hello = Question<"hello">;
type Voucher = Hello["lineage"][number];

/** Who may be in the fleet: invitations, joining, and the checks before two nodes link. */
export class Admission {
  constructor(
    private readonly context: FleetContext,
    private readonly membership: Membership,
    /** The time of the latest delete whose tombstone this node has collected. */
    private readonly collectedHere: () => number,
  ) {}

  async invite(ttlMs: number): Promise<{ token: string; expires: number }> {
    const { state, address, transport, scheduler } = this.context;
    if (address === null) {
      throw new OperatorError(
        "others cannot dial this node; set cluster.advertise, or take a token from another member",
      );
    }
    const now = scheduler.wallMs();
    const isKept = ({ expires, used }: (typeof state.invitations)[number]): boolean =>
      state.invitations.length < MAX_INVITATIONS ? expires > now - KEEP_EXPIRED_MS : expires > now && !used;
    state.invitations = state.invitations.filter(isKept);
    if (state.invitations.length >= MAX_INVITATIONS) {
      throw new OperatorError(`this node has ${MAX_INVITATIONS} open invitations; wait for some to expire`);
    }
    const secret = crypto.getRandomValues(new Uint8Array(SECRET_BYTES));
    state.invitations.push({ hash: hash("sha256", secret), expires: now + ttlMs, used: false });
    await this.membership.save();
    return { token: encodeToken({ fleet: state.fleet, peer: transport.id, address, secret }), expires: now + ttlMs };
  }

  /** A refusal leaves the invitation as it was. */
  async admit(peer: string, { secret, name, address, number: wanted }: Question<"join">): Promise<Answer<"join">> {
    const { state, transport, scheduler, log } = this.context;
    const { members } = this.membership;
    const digest = hash("sha256", secret);
    const invitation = state.invitations.find((candidate) => candidate.hash === digest);
    if (!invitation) throw new Refusal("token-unknown", "the token is wrong: that node has no such invitation");
    if (invitation.used) throw new Refusal("token-used", "the token has already been used");
    if (invitation.expires <= scheduler.wallMs()) throw new Refusal("token-expired", "the token has expired");
    if (members.get(peer)) throw new Refusal("known", "that identity has been in the fleet before");

    const namesakes = members.admitted().filter((member) => member.name === name);
    if (namesakes.some(({ id }) => members.stateOf(id) !== "dead")) throw nameTaken(name);
    const number = this.membership.freeNumber(wanted);
    if (number === undefined || members.all().length >= MAX_RECORDS) {
      throw new Refusal("full", "the fleet is full; evict the members that are dead");
    }

    invitation.used = true;
    // A dead namesake is what the newcomer replaces.
    const records = [
      ...namesakes.map((old) => removal(old, "evicted")),
      recordOf({ id: peer, name, address, number, removed: null }),
    ];
    this.membership.spread(this.membership.learn(records));
    await this.membership.save();
    log.info("admitted a member", { member: name });
    const voucher = { by: transport.id, signature: await transport.sign(this.voucherText(peer)) };
    const lineage = state.voucher ? [state.voucher, ...state.lineage].slice(0, MAX_LINEAGE) : [];
    return { members: members.known(), voucher, lineage, collected: this.collected() };
  }

  helloTo(peer: string): Hello {
    const { fleet, voucher, lineage } = this.context.state;
    const seen = this.membership.members.seen(peer) ?? null;
    return { fleet, member: this.membership.self, voucher, lineage, seen, collected: this.collected() };
  }

  /** Throws a `Refusal` unless `peer` may link to this node. */
  async check(peer: string, hello: Hello): Promise<void> {
    const { members, self } = this.membership;
    const { member } = hello;
    if (hello.fleet !== this.context.state.fleet || member.id !== peer || member.removed) {
      throw new Refusal("stranger", "the two nodes are not in one fleet");
    }
    if (members.get(peer) === undefined && !(await this.isVouchedFor(peer, hello))) {
      throw new Refusal(
        "unvouched",
        `${member.name} was not admitted by any member that this node knows and trusts; ` +
          'if one of the two has been away, run "edged join" on it with a new token',
      );
    }
    if (members.get(peer)?.removed) throw new Refusal("removed", `${member.name} is no longer in the fleet`);
    if (peer === self.id) throw new Refusal("twin", "both nodes have the same key");
    const isRival = ({ id, name }: MemberRecord): boolean =>
      name === member.name && id !== peer && members.stateOf(id) === "alive";
    if (members.admitted().some(isRival)) throw nameTaken(member.name);
    if (members.stateOf(peer) !== "alive") this.checkAbsence(peer, hello);
    this.context.state.collected = Math.max(this.context.state.collected, hello.collected);
  }

  /** If either has forgotten a delete that the other may have missed, linking would bring the key back. */
  private checkAbsence(peer: string, { member, seen, collected }: Hello): void {
    const apartSince = Math.min(
      seen ?? Number.POSITIVE_INFINITY,
      this.membership.members.seen(peer) ?? Number.POSITIVE_INFINITY,
    );
    const own = this.collected();
    if (collected === own || Math.max(collected, own) <= apartSince || apartSince === Number.POSITIVE_INFINITY) return;
    throw new Refusal(
      "away-too-long",
      `${member.name} and ${this.context.name} have been apart for longer than deleted keys are remembered; ` +
        'on the one that was away, run "edged join" with a new token',
    );
  }

  private collected(): number {
    return Math.max(this.context.state.collected, this.collectedHere());
  }

  private async isVouchedFor(peer: string, { voucher, lineage }: Hello): Promise<boolean> {
    const { members } = this.membership;
    const chain = voucher ? [voucher, ...lineage] : [];
    const known = chain.findIndex(({ by }) => members.get(by));
    if (known < 0 || members.get((chain[known] as Voucher).by)?.removed === "evicted") return false;
    // From the known end, so that a forged chain costs one check.
    for (let index = known; index >= 0; index--) {
      const { by, signature } = chain[index] as Voucher;
      if (!(await this.context.transport.verify(by, this.voucherText(chain[index - 1]?.by ?? peer), signature)))
        return false;
    }
    return true;
  }

  private voucherText(peer: string): string {
    return `edged admits ${peer} to ${this.context.state.fleet}`;
  }
}

function nameTaken(name: string): Refusal {
  return new Refusal("name-taken", `a live member is already named ${name}; give the second node another node.name`);
}
