/** The values of `x-edged-error`, each with its status and the text that clients see. */
export const EDGE_ERRORS = {
  "bad-request": [400, "The request is malformed."],
  "no-site": [404, "No site is served at this host."],
  "no-route": [404, "Nothing is served at this path."],
  "request-timeout": [408, "The request body did not arrive in time."],
  "body-too-large": [413, "The request body is too large."],
  "upgrade-required": [426, "This path takes WebSocket connections only."],
  "headers-too-large": [431, "The request's headers are too large."],
  // No client sees this one; it is the status in the access log.
  "client-closed": [499, "The client closed the connection."],
  "guest-trap": [500, "The function failed."],
  "guest-response": [500, "The function gave an invalid response."],
  internal: [500, "The server failed."],
  "response-too-large": [502, "The response is too large for a filter."],
  "filter-closed": [502, "A filter ended the request."],
  "origin-unreachable": [502, "The origin could not be reached."],
  "no-origin": [502, "No origin is configured."],
  "guest-cpu": [503, "The function ran out of CPU time."],
  "guest-unavailable": [503, "The function is unavailable."],
  overloaded: [503, "The server is overloaded."],
  "store-unavailable": [503, "The store is unavailable."],
  "guest-timeout": [504, "The function did not answer in time."],
  "origin-timeout": [504, "The origin did not answer in time."],
} as const satisfies Record<string, readonly [number, string]>;

export type EdgeErrorCode = keyof typeof EDGE_ERRORS;

/** A request that the node answers itself. The message is for the log: the cause, and the setting that governs it. */
export class EdgeError extends Error {
  constructor(
    readonly code: EdgeErrorCode,
    message: string,
  ) {
    super(message);
  }
}
