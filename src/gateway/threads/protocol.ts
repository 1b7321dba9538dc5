import type { Connection, EdgeRequest, EdgeResponse } from "../../base/http/message.ts";
import type { LogRecord } from "../../base/telemetry/log.ts";
import type { Certificate } from "../../config/certificates.ts";
import type { SentBody } from "./bridge.ts";

export type SentCertificate = Omit<Certificate, "context">;
export type SentRequest = Omit<EdgeRequest, "body" | "client">;

export type ToFront =
  | { kind: "request"; exchange: number; request: SentRequest; body: SentBody; address: string; connection: Connection }
  /** `body` is what the client sends from now on. */
  | { kind: "upgraded"; exchange: number; body: SentBody; head: Uint8Array }
  | { kind: "ended"; exchange: number; complete: boolean }
  | { kind: "log"; record: LogRecord };

/** When it `upgrades`, `body` is all that goes to the client, from the handshake on. */
export interface ToListener extends Pick<EdgeResponse, "status" | "headers"> {
  kind: "response";
  exchange: number;
  body: SentBody;
  upgrades: boolean;
}
