import { codeOf, messageOf, OperatorError } from "../errors.ts";

const CAUSES: Record<string, string> = {
  EADDRINUSE: "the port is in use; stop what holds it, or choose another",
  EACCES: "permission denied; a port below 1024 needs CAP_NET_BIND_SERVICE",
  EADDRNOTAVAIL: "this host has no such address",
};

/** `setting` is what the operator would change. */
export function listenFailure(address: string, setting: string, error: unknown): OperatorError {
  return new OperatorError(
    `cannot listen on ${address} (${setting}): ${CAUSES[String(codeOf(error))] ?? messageOf(error)}`,
  );
}
