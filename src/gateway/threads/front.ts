import { createServer } from "node:net";
import { Duplex, PassThrough } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { type Remote, transfer, wrap } from "comlink";
import { messageOf, OperatorError } from "../../base/errors.ts";
import { discardBody, type StreamBody } from "../../base/http/body.ts";
import type { Client, EdgeResponse } from "../../base/http/message.ts";
import { startThread, type Thread } from "../../base/platform/workers.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import type { Certificate } from "../../config/certificates.ts";
import { bind } from "../server/bind.ts";
import type { RequestHandler } from "../server/dispatch.ts";
import type { Addresses, Listeners } from "../server/listeners.ts";
import { Bridge } from "./bridge.ts";
import type { SentCertificate, ToFront, ToListener } from "./protocol.ts";
import type { ListenerHost } from "./worker.ts";

const RESTART_DELAY_MS = 250;

/** A client whose connection is in a listener Worker. */
class RemoteClient implements Client {
  /** Set while its upgrade is on its way. */
  upgrade: ((incoming: StreamBody, head: Uint8Array) => void) | undefined;
  private readonly listeners: ((complete: boolean) => void)[] = [];
  private complete: boolean | undefined;

  constructor(
    readonly address: string,
    readonly connection: Client["connection"],
  ) {}

  onEnd(listener: (complete: boolean) => void): void {
    if (this.complete === undefined) this.listeners.push(listener);
    else listener(this.complete);
  }

  end(complete: boolean): void {
    this.complete = complete;
    for (const listener of this.listeners) listener(complete);
  }
}

function sendable(certificates: Certificate[]): SentCertificate[] {
  return certificates.map(({ context: _context, ...rest }) => rest);
}

/** The body that stands for all that an upgraded connection sends. */
function upgradeBody(client: RemoteClient, { body, upgrade }: EdgeResponse): StreamBody {
  const writable = new PassThrough();
  client.onEnd(() => client.upgrade && discardBody(body));
  client.upgrade = ({ stream: readable }, head) => {
    client.upgrade = undefined;
    const socket = Duplex.from({ readable, writable } as never);
    client.onEnd(() => socket.destroy());
    upgrade?.(
      socket.on("error", () => socket.destroy()),
      head,
    );
  };
  return { stream: writable, length: undefined };
}

/** Serves the requests that one listener Worker sends. Returns what to call if that dies. */
function serveBridge(port: MessagePort, handler: RequestHandler, log: Logger): () => void {
  const clients = new Map<number, RemoteClient>();
  const bridge = new Bridge<ToListener, ToFront>(port, (message) => {
    if (message.kind === "log") return log.write(message.record.level, message.record.message, message.record.fields);
    const { exchange } = message;
    if (message.kind === "upgraded")
      return clients.get(exchange)?.upgrade?.(bridge.take(message.body) as StreamBody, message.head);
    if (message.kind === "ended") {
      clients.get(exchange)?.end(message.complete);
      return void clients.delete(exchange);
    }
    const client = new RemoteClient(message.address, message.connection);
    clients.set(exchange, client);
    void handler({ ...message.request, client, body: bridge.take(message.body) }).then((response) => {
      const { status, headers, upgrade } = response;
      bridge.post({
        kind: "response",
        exchange,
        status,
        headers,
        upgrades: upgrade !== undefined,
        body: bridge.offer(upgrade ? upgradeBody(client, response) : response.body),
      });
    });
  });
  return () => {
    bridge.close();
    for (const client of clients.values()) client.end(false);
  };
}

/** Workers that share the ports, and hand every request to this thread. One that dies is replaced. */
export class ThreadedListeners implements Listeners {
  private readonly running = new Map<Thread, Remote<ListenerHost>>();
  private closing = false;

  constructor(
    private readonly handler: RequestHandler,
    private readonly log: Logger,
    private certificates: Certificate[],
    private readonly threads: number,
  ) {}

  async listen({ http, https }: Addresses, setting: string): Promise<Addresses> {
    const addresses = {
      http: await this.claim(http, setting),
      https: https && (await this.claim(https, "listen.https")),
    };
    await Promise.all(Array.from({ length: this.threads }, () => this.start(addresses, setting)));
    return addresses;
  }

  use(certificates: Certificate[]): void {
    this.certificates = certificates;
    for (const host of this.running.values()) void host.receive(sendable(certificates));
  }

  async close(): Promise<void> {
    this.closing = true;
    await Promise.all(Array.from(this.running.values(), (host) => host.close()));
  }

  /** A shared port would otherwise be shared with another node too, without a word. */
  private async claim(address: string, setting: string): Promise<string> {
    const probe = createServer((socket) => socket.destroy());
    const bound = await bind(probe, address, setting, this.log);
    await new Promise((resolve) => probe.close(resolve));
    return bound;
  }

  private async start(addresses: Addresses, setting: string): Promise<void> {
    const { port1, port2 } = new MessageChannel();
    const abandon = serveBridge(port1, this.handler, this.log);
    const died = Promise.withResolvers<never>();
    const thread = startThread("listener", (cause) => {
      died.reject(new Error(cause));
      abandon();
      if (!this.running.delete(thread)) return;
      this.log.error("a listener's Worker ended and will be replaced", { cause });
      sleep(RESTART_DELAY_MS)
        .then(() => (this.closing ? undefined : this.start(addresses, setting)))
        .catch((error) => this.log.error(messageOf(error)));
    });
    const begin = async (): Promise<void> => {
      const host = await new (wrap<typeof ListenerHost>(thread.worker))(
        transfer(port2, [port2]),
        sendable(this.certificates),
      );
      await host.listen(addresses, setting);
      this.running.set(thread, host);
    };
    await Promise.race([begin(), died.promise]).catch((error) => {
      throw new OperatorError(`a listener thread cannot start: ${messageOf(error)}; set listen.threads to 1`);
    });
  }
}
