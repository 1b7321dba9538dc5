import { OperatorError } from "../../../base/errors.ts";
import type { ClusterService } from "../../../fleet/cluster/service.ts";
import { NO_CLUSTER } from "../../../fleet/cluster/settings.ts";
import { type AdminServices, type Handlers, isoTime } from "../services.ts";

export function fleetHandlers({ cluster }: AdminServices): Handlers<"invite" | "join" | "leave" | "evict"> {
  const call: ClusterService["call"] = (action) =>
    cluster?.call(action) ?? Promise.reject(new OperatorError(NO_CLUSTER));
  return {
    async invite({ ttl_ms }) {
      const { token, expires } = await call((host) => host.invite(ttl_ms));
      return { token, expires: isoTime(expires) };
    },
    join: ({ token }) => call((host) => host.join(token)),
    leave: () => call((host) => host.leave()),
    evict: ({ node }) => call((host) => host.evict(node)),
  };
}
