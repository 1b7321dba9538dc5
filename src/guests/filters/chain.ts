import type { HeaderList } from "../../base/http/headers.ts";
import { type EdgeRequest, type EdgeResponse, failureResponse, type Next } from "../../base/http/message.ts";
import type { LogFields } from "../../base/telemetry/log.ts";

/** What the gateway has made of a request before its filters. */
export interface FilterContext {
  /** The name of its route. */
  route: string | undefined;
  origin: string | undefined;
  /** As the first client used it. */
  scheme: EdgeRequest["scheme"];
  /** The last hop that is not a trusted proxy. */
  client: string;
  /** The request's headers as they came, if they came from a trusted proxy; otherwise none. */
  trustedHeaders: HeaderList;
  mergeSlashes: boolean;
  /** As the client sent it. */
  sentPath: string;
  /** Has the request logged once its response has ended, with the fields that `read` then gives. */
  annotate(read: () => LogFields): void;
}

/** Answers a request itself, or through `next`, which turns every failure into a response. */
export type Filter = (request: EdgeRequest, next: Next, context: FilterContext) => Promise<EdgeResponse>;

export function observable(kind: "policy" | "filter", name: string, filter: Filter): Filter {
  return (request, next, context) =>
    request.observer?.pass(kind, name, request, (onward) => filter(request, onward, context), next) ??
    filter(request, next, context);
}

/** Requests meet `filters` in order and then `last`; responses meet them in reverse. Each may edit the request. */
export function chain(
  filters: readonly Filter[],
  last: Next,
): (request: EdgeRequest, context: FilterContext) => Promise<EdgeResponse> {
  return (first, context) => {
    // Most policies hand back what the rest of the chain gave them, which needs no second guard.
    let guarded: Promise<EdgeResponse> | undefined;
    const serve = (index: number, request: EdgeRequest): Promise<EdgeResponse> => {
      try {
        const filter = filters[index];
        const response = filter ? filter(request, (passed) => serve(index + 1, passed), context) : last(request);
        if (response !== guarded) guarded = response.catch(failureResponse);
        return guarded;
      } catch (error) {
        return Promise.resolve(failureResponse(error));
      }
    };
    return serve(0, first);
  };
}
