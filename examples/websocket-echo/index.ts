// Sends every message back, text as text and binary as binary.
import { log, socket } from "../flare";

export { alloc } from "../flare";

export function ws_open(): void {
  log.info(`${socket.id()} opened`);
}

export function ws_message(): void {
  // 1013 is "try again later": this client is not reading its echoes.
  if (!socket.send(socket.message())) socket.close(1013);
}

export function ws_close(): void {
  log.info(`${socket.id()} closed with ${socket.closeCode()}`);
}
