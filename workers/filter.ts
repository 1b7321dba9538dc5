import { FilterHost } from "../src/filters/host.ts";
import type { Command } from "../src/filters/protocol.ts";

const host = new FilterHost((report) => self.postMessage(report));
self.onmessage = ({ data: commands }: MessageEvent<Command[]>) => host.receive(commands);
