import type { AddressInfo, Server } from "node:net";
import { messageOf } from "../../base/errors.ts";
import { formatAddress, type ListenAddress, parseListenAddress } from "../../base/http/authority.ts";
import { listenFailure } from "../../base/http/listen-failure.ts";
import type { Logger } from "../../base/telemetry/log.ts";

const BACKLOG = 4096;

/** Returns the address that `server` listens on. `setting` is what the operator would change. */
export function bind(
  server: Server,
  address: string,
  setting: string,
  log: Logger,
  reusePort = false,
): Promise<string> {
  const { host, port } = parseListenAddress(address) as ListenAddress;
  return new Promise((resolve, reject) => {
    server.on("error", (error) => {
      if (!server.listening) reject(listenFailure(address, setting, error));
      else log.throttled("accept", "error", "cannot accept a connection", { cause: messageOf(error) });
    });
    server.listen({ host, port, backlog: BACKLOG, reusePort }, () => {
      const bound = server.address() as AddressInfo;
      resolve(formatAddress({ host: bound.address, port: bound.port }));
    });
  });
}
