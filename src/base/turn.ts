/** Output that is gathered during one turn of the event loop, and sent together at its end. */
import { setImmediate } from "node:timers";

export interface Output {
  flushAtTurnEnd(): void;
}

const toThreads: Output[] = [];
const toSockets: Output[] = [];
let isScheduled = false;

/** Makes sure that the turn has an end, behind whatever has been scheduled so far. */
export function scheduleTurnEnd(): void {
  if (!isScheduled) setImmediate(endTurn);
  isScheduled = true;
}

export function atTurnEnd(output: Output, receiver: "thread" | "socket"): void {
  (receiver === "thread" ? toThreads : toSockets).push(output);
  scheduleTurnEnd();
}

/** Other threads get theirs first, so that they work while this one writes to its sockets. */
function endTurn(): void {
  isScheduled = false;
  for (const output of toThreads.splice(0)) output.flushAtTurnEnd();
  for (const output of toSockets.splice(0)) output.flushAtTurnEnd();
}
