import type { Duplex } from "node:stream";
import type { HeaderList } from "../http/headers.ts";
import type { EdgeResponse } from "../http/message.ts";
import { encodeHead } from "./respond.ts";

export const UPGRADE_HEADERS: readonly string[] = ["connection", "upgrade", "upgrade", "websocket"];

/** How long what is still on its way, such as a close frame, has to go out once the other end has closed. */
const FLUSH_MS = 2000;

/** The origin's acceptance of a WebSocket. `early` is what it has sent since. Both ends are kept in `open`. */
export function tunnelResponse(
  headers: HeaderList,
  upstream: Duplex,
  early: Uint8Array,
  open: Set<Duplex>,
): EdgeResponse {
  const track = (socket: Duplex): void => {
    open.add(socket);
    socket.on("error", () => socket.destroy()).on("close", () => open.delete(socket));
  };
  track(upstream);
  const response: EdgeResponse = {
    status: 101,
    headers,
    // So that whoever discards the response closes the connection.
    body: { stream: upstream, length: undefined },
    upgrade(downstream, head) {
      if (upstream.destroyed) return void downstream.destroy();
      track(downstream);
      downstream.write(encodeHead(101, [...UPGRADE_HEADERS, ...response.headers]));
      if (early.length > 0) downstream.write(early);
      if (head.length > 0) upstream.write(head);
      upstream.on("close", () => closeSoon(downstream));
      downstream.on("close", () => closeSoon(upstream));
      upstream.pipe(downstream).pipe(upstream);
    },
  };
  return response;
}

function closeSoon(socket: Duplex): void {
  if (socket.destroyed) return;
  const timer = setTimeout(() => socket.destroy(), FLUSH_MS);
  socket.once("close", () => clearTimeout(timer)).end(() => socket.destroy());
}
