import type { HeaderList } from "../http/headers.ts";
import { type Client, type EdgeRequest, type EdgeResponse, failureResponse, type Next } from "../http/message.ts";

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
}

/** Answers a request itself, or through `next`, which turns every failure into a response. */
export type Filter = (request: EdgeRequest, next: Next, context: FilterContext) => Promise<EdgeResponse>;

/** Requests meet `filters` in order and then `last`; responses meet them in reverse. */
export function chain(
  filters: readonly Filter[],
  last: Next,
): (request: EdgeRequest, context: FilterContext) => Promise<EdgeResponse> {
  const serve = async (index: number, request: EdgeRequest, context: FilterContext): Promise<EdgeResponse> => {
    try {
      const filter = filters[index];
      return await (filter ? filter(request, (passed) => serve(index + 1, passed, context), context) : last(request));
    } catch (error) {
      return failureResponse(error);
    }
  };
  return (request, context) => serve(0, { ...request, client: new SharedClient(request.client) }, context);
}

/** Has one listener on the connection, however many filters there are. */
class SharedClient implements Client {
  private readonly listeners: ((complete: boolean) => void)[] = [];
  private complete: boolean | undefined;

  constructor(private readonly client: Client) {
    client.onEnd((complete) => {
      this.complete = complete;
      for (const listener of this.listeners) listener(complete);
    });
  }

  get address(): string {
    return this.client.address;
  }

  get connection(): Client["connection"] {
    return this.client.connection;
  }

  onEnd(listener: (complete: boolean) => void): void {
    if (this.complete === undefined) this.listeners.push(listener);
    else listener(this.complete);
  }
}
