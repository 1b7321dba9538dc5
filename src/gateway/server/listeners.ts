import type { Logger } from "../../base/telemetry/log.ts";
import type { Certificate } from "../../config/certificates.ts";
import type { RequestHandler } from "./dispatch.ts";
import { Listener } from "./listener.ts";
import type { TlsListener } from "./tls-listener.ts";

export interface Addresses {
  http: string;
  https: string | undefined;
}

/** Where the sites are served. */
export interface Listeners {
  /** Returns the addresses that it listens on. `setting` is what the operator would change for `http`. */
  listen(addresses: Addresses, setting: string): Promise<Addresses>;
  use(certificates: Certificate[]): void;
  /** Stops accepting, and settles when the last connection has ended. */
  close(): Promise<void>;
}

/** On the thread that makes them. With `sharesPort`, other threads listen on the same addresses. */
export class LocalListeners implements Listeners {
  private readonly plain: Listener;
  private secure: TlsListener | undefined;

  constructor(
    private readonly handler: RequestHandler,
    private readonly log: Logger,
    private certificates: Certificate[],
    private readonly sharesPort = false,
  ) {
    this.plain = new Listener(handler, log, "http");
  }

  async listen({ http, https }: Addresses, setting: string): Promise<Addresses> {
    if (https !== undefined) {
      this.secure = new (await import("./tls-listener.ts")).TlsListener(this.handler, this.log);
      this.secure.use(this.certificates);
    }
    const secured = https && (await this.secure?.listen(https, this.sharesPort));
    return { https: secured, http: await this.plain.listen(http, setting, this.sharesPort) };
  }

  use(certificates: Certificate[]): void {
    this.certificates = certificates;
    this.secure?.use(certificates);
  }

  async close(): Promise<void> {
    await Promise.all([this.plain.close(), this.secure?.close()]);
  }
}
