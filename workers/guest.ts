import { GuestHost } from "../src/guest/host.ts";
import type { Command, Setup } from "../src/guest/protocol.ts";

self.onmessage = ({ data: setup }: MessageEvent<Setup>) => {
  const host = new GuestHost(setup, (report) => self.postMessage(report));
  self.onmessage = ({ data: commands }: MessageEvent<Command[]>) => host.receive(commands);
};
