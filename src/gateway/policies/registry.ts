import type { Phase, PolicyName } from "../../config/guest-schema.ts";
import type { PolicyModule } from "./policy.ts";

interface Entry {
  phase: Phase;
  priority: number;
  load(): Promise<PolicyModule>;
}

/** Each has the place in the chain of the plugin that it replaces. Its code is loaded only when it is used. */
export const POLICIES: Record<PolicyName, Entry> = {
  "ai-data-masking": { phase: "authn", priority: 991, load: () => import("./masking/policy.ts") },
  "replay-protection": { phase: "authn", priority: 800, load: () => import("./limits/replay-protection.ts") },
  "ext-auth": { phase: "authn", priority: 360, load: () => import("./auth/ext-auth.ts") },
  "jwt-auth": { phase: "authn", priority: 340, load: () => import("./auth/jwt-auth.ts") },
  "hmac-auth": { phase: "authn", priority: 330, load: () => import("./auth/hmac-auth.ts") },
  "basic-auth": { phase: "authn", priority: 320, load: () => import("./auth/basic-auth.ts") },
  "key-auth": { phase: "authn", priority: 310, load: () => import("./auth/key-auth.ts") },
  "3scale-auth": { phase: "authz", priority: 100, load: () => import("./three-scale/policy.ts") },
  "rate-limit": { phase: "default", priority: 0, load: () => import("./limits/rate-limit.ts") },
  "log-request-response": { phase: "default", priority: 0, load: () => import("./log-request-response.ts") },
};
