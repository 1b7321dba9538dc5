import { FilterHost } from "../src/guests/filters/host.ts";
import type { Command } from "../src/guests/filters/protocol.ts";

const host = new FilterHost((report) => self.postMessage(report));
self.onmessage = ({ data: commands }: MessageEvent<Command[]>) => host.receive(commands);
