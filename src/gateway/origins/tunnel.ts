import type { Duplex } from "node:stream";
import type { HeaderList } from "../../base/http/headers.ts";
import type { EdgeResponse } from "../../base/http/message.ts";
import { responseHead, UPGRADE_HEADERS } from "../../base/http/v1/encoder.ts";
import { FrameTracker, GOING_AWAY } from "./frame-tracker.ts";

/** How long what is still on its way, such as a close frame, has to go out once the tunnel is ending. */
const FLUSH_MS = 2000;

/** Ends one direction of a tunnel with a close frame, as soon as that would not land inside another frame. */
export type GoAway = () => void;

/** The origin's acceptance of a WebSocket. `early` is what it has sent since. Both directions are kept in `open`. */
export function tunnelResponse(
  headers: HeaderList,
  upstream: Duplex,
  early: Uint8Array,
  open: Set<GoAway>,
): EdgeResponse {
  upstream.on("error", () => upstream.destroy());
  const response: EdgeResponse = {
    status: 101,
    headers,
    // So that whoever discards the response closes the connection.
    body: { stream: upstream, length: undefined },
    upgrade(downstream, head) {
      if (upstream.destroyed) return void downstream.destroy();
      downstream.write(responseHead(101, [...UPGRADE_HEADERS, ...response.headers]), "latin1");
      carry(upstream, downstream, early, GOING_AWAY.toClient, open);
      carry(downstream, upstream, head, GOING_AWAY.toServer, open);
    },
  };
  return response;
}

function carry(source: Duplex, target: Duplex, first: Uint8Array, closeFrame: Uint8Array, open: Set<GoAway>): void {
  const frames = new FrameTracker();
  let closing = false;
  const forward = (chunk: Uint8Array): void => {
    if (!target.writable) return;
    const passed = frames.pass(chunk, closing);
    if (passed > 0 && !target.write(chunk.subarray(0, passed))) source.pause();
    if (closing && frames.betweenFrames) target.end(closeFrame);
  };
  let deadline: ReturnType<typeof setTimeout> | undefined;
  const endSoon = (): void => {
    deadline ??= setTimeout(() => target.destroy(), FLUSH_MS);
  };
  const goAway: GoAway = () => {
    closing = true;
    endSoon();
    forward(new Uint8Array(0));
  };
  open.add(goAway);
  target.on("drain", () => source.resume()).on("finish", () => source.resume());
  target.once("close", () => {
    clearTimeout(deadline);
    open.delete(goAway);
  });
  for (const event of ["end", "close"]) {
    source.once(event, () => {
      if (target.destroyed) return;
      endSoon();
      target.end();
    });
  }
  forward(first);
  source.on("data", forward).resume();
}
