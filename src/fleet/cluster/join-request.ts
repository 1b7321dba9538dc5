import { systemScheduler } from "./environment.ts";
import type { FleetState } from "./fleet-file.ts";
import { type Applicant, requestAdmission } from "./join.ts";
import { generateKey, Libp2pTransport } from "./libp2p/transport.ts";
import type { Invitation } from "./token.ts";

/** Asks to join under a new key, over a connection of its own. It is the same whether or not the node is running. */
export async function applyToFleet(
  invitation: Invitation,
  node: Pick<Applicant, "name" | "address" | "current">,
): Promise<FleetState> {
  const key = await generateKey();
  const dialer = await Libp2pTransport.open(key);
  try {
    return await requestAdmission(invitation, { ...node, key, dialer, scheduler: systemScheduler });
  } finally {
    await dialer.close();
  }
}
