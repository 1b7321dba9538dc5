import type { Logger } from "../../base/telemetry/log.ts";
import type { Certificate } from "../../config/certificates.ts";
import type { RequestHandler } from "./context.ts";
import { Listener, type ListenerSettings } from "./listener.ts";
import type { TlsListener } from "./tls-listener.ts";

export interface Addresses {
  http: string;
  https: string | undefined;
}

/** One thread's listeners for the sites. */
export class Listeners {
  private readonly plain: Listener;
  private secure: TlsListener | undefined;
  private certificates: readonly Certificate[] = [];

  constructor(
    private readonly handler: RequestHandler,
    private readonly log: Logger,
  ) {
    this.plain = new Listener(handler, log);
  }

  configure(settings: ListenerSettings, certificates: readonly Certificate[]): void {
    this.certificates = certificates;
    this.plain.settings = settings;
    if (!this.secure) return;
    this.secure.settings = settings;
    this.secure.use(certificates);
  }

  /** Returns the addresses that it listens on. `setting` is what the operator would change for `http`. */
  async listen({ http, https }: Addresses, setting: string, reusePort: boolean): Promise<Addresses> {
    if (https !== undefined) {
      this.secure = new (await import("./tls-listener.ts")).TlsListener(this.handler, this.log);
      this.configure(this.plain.settings, this.certificates);
    }
    const secured = https && (await this.secure?.listen(https, "listen.https", reusePort));
    return { https: secured, http: await this.plain.listen(http, setting, reusePort) };
  }

  /** Stops accepting, and settles when the last connection has ended. */
  async close(): Promise<void> {
    await Promise.all([this.plain.close(), this.secure?.close()]);
  }
}
