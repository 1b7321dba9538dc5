import { createSecureContext } from "node:tls";
import type { StreamBody } from "../../base/http/body.ts";
import type { EdgeRequest, EdgeResponse } from "../../base/http/message.ts";
import { Logger } from "../../base/telemetry/log.ts";
import type { Certificate } from "../../config/certificates.ts";
import { LocalListeners } from "../server/listeners.ts";
import { relay } from "../server/respond.ts";
import { Bridge } from "./bridge.ts";
import type { SentCertificate, ToFront, ToListener } from "./protocol.ts";

function withContexts(certificates: SentCertificate[]): Certificate[] {
  return certificates.map((certificate) => ({ ...certificate, context: createSecureContext(certificate.pem) }));
}

/** The inside of a listener Worker. */
export class ListenerHost extends LocalListeners {
  constructor(port: MessagePort, certificates: SentCertificate[]) {
    const waiting = new Map<number, (response: ToListener) => void>();
    const bridge = new Bridge<ToFront, ToListener>(port, (response) => {
      waiting.get(response.exchange)?.(response);
      waiting.delete(response.exchange);
    });
    let lastExchange = 0;

    function responseOf({ exchange, status, headers, body: sent, upgrades }: ToListener): EdgeResponse {
      const body = bridge.take(sent);
      if (!upgrades) return { status, headers, body };
      return {
        ...{ status, headers, body },
        upgrade(socket, head) {
          const { stream } = body as StreamBody;
          bridge.post({
            kind: "upgraded",
            exchange,
            body: bridge.offer({ stream: socket, length: undefined }),
            head: new Uint8Array(head),
          });
          relay(stream, socket);
          socket.once("finish", () => socket.destroy());
        },
      };
    }

    function handle({ client, body: own, ...request }: EdgeRequest): Promise<EdgeResponse> {
      const [exchange, body] = [++lastExchange, bridge.offer(own)];
      bridge.post({ kind: "request", exchange, request, body, address: client.address, connection: client.connection });
      client.onEnd((complete) => {
        bridge.withdraw(body);
        bridge.post({ kind: "ended", exchange, complete });
      });
      return new Promise((resolve) => waiting.set(exchange, (response) => resolve(responseOf(response))));
    }

    super(handle, new Logger((record) => bridge.post({ kind: "log", record })), withContexts(certificates), true);
  }

  receive(certificates: SentCertificate[]): void {
    this.use(withContexts(certificates));
  }
}
