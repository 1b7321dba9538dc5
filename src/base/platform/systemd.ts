import { Buffer } from "node:buffer";
import process from "node:process";
import { openLibc } from "./libc.ts";

const AF_UNIX = 1;
const SOCK_DGRAM = 2;
const MSG_DONTWAIT = 0x40;

/** Tells systemd of a change of state, as sd_notify(3) does. Outside a unit of `Type=notify` it does nothing. */
export async function notifySystemd(state: "READY=1" | "STOPPING=1"): Promise<void> {
  const path = process.env.NOTIFY_SOCKET;
  if (!path) return;
  // A leading @ names an abstract socket.
  const address = Buffer.from(`..${path.replace(/^@/, "\0")}`);
  address.writeUInt16LE(AF_UNIX);
  const message = Buffer.from(state);
  using libc = await openLibc();
  const socket = libc.socket(AF_UNIX, SOCK_DGRAM, 0);
  libc.sendto(socket, message, BigInt(message.length), MSG_DONTWAIT, address, address.length);
  libc.close(socket);
}
