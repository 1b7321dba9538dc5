import { messageOf } from "../../base/errors.ts";
import type { BlobKind } from "../../stores/peers.ts";
import { fetchBlob } from "./blobs.ts";
import type { Channel } from "./channel.ts";
import type { Links } from "./links.ts";
import type { MemberState } from "./members.ts";
import type { FleetContext, Membership } from "./membership.ts";
import type { Answer, MemberRecord, Question } from "./protocol.ts";
import type { Replica } from "./replica.ts";

const REPORTS_AT_ONCE = 64;

export interface MemberReport {
  member: string;
  state: MemberState;
  revision: string | undefined;
  site: string;
  notes: string[];
}

/** What this node asks of other members, and the questions that it answers or passes along their route. */
export class Queries {
  constructor(
    private readonly context: FleetContext,
    private readonly membership: Membership,
    private readonly links: Links,
    private readonly replica: Replica,
  ) {}

  /** Reads spark entries on the live member named `node`, through others if there is no link to it. */
  pull(node: string, site: string, keys: string[]): Promise<Answer<"pull">> {
    const { members } = this.membership;
    const routes = members.admitted().map(({ id, name }) => (name === node ? members.routeTo(id) : undefined));
    const route = routes.find((candidate) => candidate !== undefined);
    return route ? this.readSpark({ route, site, keys }) : Promise.reject(new Error("no live member has that name"));
  }

  fetchBlob(kind: BlobKind, id: string, maxBytes: number): Promise<Uint8Array | undefined> {
    return fetchBlob(this.links.all(), kind, id, maxBytes);
  }

  /** What each member serves of the deployment `key`. One that cannot be asked has no revision. */
  async rollout(key: string): Promise<MemberReport[]> {
    const { members } = this.membership;
    const report = async ({ id, name: member }: MemberRecord): Promise<MemberReport> => {
      const route = members.routeTo(id);
      const answer =
        route && (await this.readServing({ route, key }).catch((error) => ({ notes: [messageOf(error)] })));
      return { member, revision: undefined, site: "", notes: [], ...answer, state: members.stateOf(id) };
    };
    const reports: MemberReport[] = [];
    const waiting = members.admitted().sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
    while (waiting.length > 0) reports.push(...(await Promise.all(waiting.splice(0, REPORTS_AT_ONCE).map(report))));
    return reports;
  }

  async readSpark({ route: [next, ...route], site, keys }: Question<"pull">): Promise<Answer<"pull">> {
    return next === undefined
      ? this.replica.readSpark(site, keys)
      : this.channelTo(next).ask("pull", { route, site, keys });
  }

  async readServing({ route: [next, ...route], key }: Question<"serving">): Promise<Answer<"serving">> {
    if (next !== undefined) return this.channelTo(next).ask("serving", { route, key });
    const { revision, site, notes } = await this.context.offers.serving(key);
    return { revision, site, notes: notes.slice(0, 20).map((note) => note.slice(0, 1000)) };
  }

  private channelTo(neighbour: string): Channel {
    const link = this.links.get(neighbour);
    if (!link) throw new Error("the route to that member has just changed");
    return link.channel;
  }
}
