import { FilterWorker } from "../src/guests/filters/filter-worker.ts";
import type { Command } from "../src/guests/filters/protocol.ts";

const host = new FilterWorker((report) => self.postMessage(report));
self.onmessage = ({ data: commands }: MessageEvent<Command[]>) => host.receive(commands);
