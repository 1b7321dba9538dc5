import { Hono } from "hono/tiny";
import * as v from "valibot";
import type { ClusterService } from "../cluster/service.ts";
import { DEFAULT_INVITATION_MS, MAX_INVITATION_MS, NO_CLUSTER } from "../cluster/settings.ts";
import { OperatorError } from "../errors.ts";
import { readInput } from "./input.ts";

const ttl = v.pipe(v.number(), v.integer(), v.minValue(1), v.maxValue(MAX_INVITATION_MS));

export function fleetRoutes(cluster: ClusterService | undefined): Hono {
  const call: ClusterService["call"] = (action) =>
    cluster?.call(action) ?? Promise.reject(new OperatorError(NO_CLUSTER));
  return new Hono()
    .post("/invitations", async (c) => {
      const { ttl_ms } = await readInput(c, v.strictObject({ ttl_ms: v.optional(ttl, DEFAULT_INVITATION_MS) }));
      const { token, expires } = await call((host) => host.invite(ttl_ms));
      return c.json({ token, expires: new Date(expires).toISOString() }, 201);
    })
    .post("/join", async (c) => {
      const { token } = await readInput(c, v.strictObject({ token: v.string() }));
      return c.json(await call((host) => host.join(token)));
    })
    .post("/leave", async (c) => c.json(await call((host) => host.leave())))
    .post("/evict", async (c) => {
      const { node } = await readInput(c, v.strictObject({ node: v.string() }));
      return c.json(await call((host) => host.evict(node)));
    });
}
