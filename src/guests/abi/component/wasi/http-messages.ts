/** The requests and responses of `wasi:http`. */
import type { HeaderList } from "../../../../base/http/headers.ts";
import type { ComponentCall } from "../call.ts";
import { BodyStream, type InputStream } from "../streams.ts";
import type { Result } from "../types.ts";
import { Fields } from "./fields.ts";
import type { ErrorCode } from "./http-errors.ts";

/** A child resource, which its parent gives out once. */
export class Once<T> {
  taken = false;

  constructor(readonly value: T) {}

  take(): Result<T, undefined> {
    if (this.taken) return ["error"];
    this.taken = true;
    return ["ok", this.value] as Result<T, undefined>;
  }
}

export class IncomingBody extends Once<InputStream> {}

export class OutgoingBody extends Once<BodyStream> {
  drop(): void {
    this.value.abandon("dropped a body without finishing it");
  }
}

export class FutureTrailers extends Once<InputStream> {}

class Incoming {
  readonly headers: Fields;
  readonly body: Once<IncomingBody>;

  constructor(headers: HeaderList, stream: InputStream) {
    this.headers = new Fields(headers, false);
    this.body = new Once(new IncomingBody(stream));
  }
}

export class IncomingRequest extends Incoming {
  constructor(
    readonly method: string,
    readonly scheme: string,
    readonly authority: string,
    readonly path: string,
    headers: HeaderList,
    stream: InputStream,
  ) {
    super(headers, stream);
  }
}

export class IncomingResponse extends Incoming {
  constructor(
    readonly status: number,
    headers: HeaderList,
    stream: InputStream,
  ) {
    super(headers, stream);
  }
}

class Outgoing {
  readonly headers: Fields;
  readonly stream: BodyStream;
  readonly body: Once<OutgoingBody>;

  constructor({ lines }: Fields, call: ComponentCall) {
    this.headers = new Fields(lines, false);
    this.stream = new BodyStream(call);
    this.stream.declared = this.headers.length;
    this.body = new Once(new OutgoingBody(this.stream));
  }
}

export class OutgoingRequest extends Outgoing {
  method = "GET";
  scheme: string | undefined;
  authority: string | undefined;
  path: string | undefined;
}

export class OutgoingResponse extends Outgoing {
  status = 200;
}

/** In nanoseconds. */
export class RequestOptions {
  connect: bigint | undefined;
  "first-byte": bigint | undefined;
  "between-bytes": bigint | undefined;
}

export class ResponseOutparam {
  constructor(readonly set: (response: Result<OutgoingResponse, ErrorCode>) => void) {}
}
