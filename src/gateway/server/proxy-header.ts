import { Buffer } from "node:buffer";
import { messageOf } from "../../base/errors.ts";
import { type ProxyHeader, parseProxyHeader } from "../../base/http/proxy-protocol.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import { Timeout } from "../../base/timeout.ts";

const HEADER_TIMEOUT_MS = 10_000;

/** Gathers the PROXY header of one connection, and ends the connection if that is malformed or late. */
export class ProxyHeaderReader {
  private readonly timeout = new Timeout(this);
  private received: Buffer = Buffer.alloc(0);

  constructor(
    private readonly socket: { destroy(): unknown },
    private readonly proxy: string,
    private readonly log: Logger,
  ) {
    this.timeout.set(HEADER_TIMEOUT_MS);
  }

  /** Undefined until the header is complete. `rest` is what has come behind it. */
  read(bytes: Buffer): { endpoints: ProxyHeader["endpoints"]; rest: Buffer } | undefined {
    this.received = Buffer.concat([this.received, bytes]);
    try {
      const header = parseProxyHeader(this.received);
      if (!header) return undefined;
      this.stop();
      return { endpoints: header.endpoints, rest: this.received.subarray(header.length) };
    } catch (error) {
      this.refuse(messageOf(error));
      return undefined;
    }
  }

  stop(): void {
    this.timeout.clear();
  }

  onTimeout(): void {
    this.refuse(`its PROXY header took over ${HEADER_TIMEOUT_MS} ms`);
  }

  private refuse(cause: string): void {
    const remedy = "have the proxy send one, or turn off listen.proxy_protocol";
    const message = `a connection from a trusted proxy was closed: ${cause}; ${remedy}`;
    this.log.throttled("proxy-protocol", "warn", message, { proxy: this.proxy });
    this.socket.destroy();
  }
}
