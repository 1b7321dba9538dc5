import { isUtf8 } from "node:buffer";
import { isSendableCloseCode } from "../../../base/http/close-codes.ts";
import type { HostModule } from "../../sandbox/sandbox.ts";
import type { SocketEvent } from "../events.ts";
import { type FlaronCall, give, type Host } from "./call.ts";

const [SENT, NOT_SENT] = [0, 1];
/** What a frame counts toward the send buffer besides its payload, so that empty ones fill it too. */
const FRAME_OVERHEAD_BYTES = 256;
const NORMAL_CLOSURE = 1000;

function socketEvent({ call: { event } }: Host): SocketEvent | undefined {
  return event?.kind === "http" ? undefined : event;
}

export const imports: HostModule<FlaronCall> = {
  ws_send(host, pointer: number, length: number) {
    const { call } = host;
    const data = host.memory.bytes(pointer, length);
    const event = socketEvent(host);
    if (!event || call.close !== undefined || call.frameBytes >= event.room) return NOT_SENT;
    if (data.length > call.guest.grants.limits.body_bytes) {
      call.warn(`ws_send refused a message of ${data.length} bytes, which is over limits.body_bytes`);
      return NOT_SENT;
    }
    call.frames.push({ data: new Uint8Array(data), binary: event.message?.binary || !isUtf8(data) });
    call.frameBytes += data.length + FRAME_OVERHEAD_BYTES;
    return SENT;
  },

  ws_close_conn({ call }, code: number) {
    if (!isSendableCloseCode(code))
      call.warn(`ws_close_conn: ${code} is not a close code that can be sent; 1000 is used`);
    call.close ??= isSendableCloseCode(code) ? code : NORMAL_CLOSURE;
  },

  ws_conn_id: (host) => give(host, "ws_conn_id", socketEvent(host)?.connection),
  ws_event_type: (host) => give(host, "ws_event_type", socketEvent(host)?.kind),
  ws_event_data: (host) => give(host, "ws_event_data", socketEvent(host)?.message?.data),
  ws_close_code: (host) => socketEvent(host)?.code ?? 0,
};
