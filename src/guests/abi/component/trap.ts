import { EdgeError } from "../../../base/http/edge-error.ts";

/** The error for a guest that breaks a rule of the canonical ABI. `what` continues "the guest". */
export function trap(what: string): EdgeError {
  return new EdgeError("guest-trap", `the guest ${what}`);
}
