import { FlareWorker } from "../src/guests/flares/flare-worker.ts";
import { type Command, largeBodiesOf, type Setup } from "../src/guests/flares/protocol.ts";

self.onmessage = ({ data: setup }: MessageEvent<Setup>) => {
  const host = new FlareWorker(setup, (report) => self.postMessage(report, largeBodiesOf(report)));
  self.onmessage = ({ data: commands }: MessageEvent<Command[]>) => host.receive(commands);
};

// What nearly every flare needs is loaded while this Worker is a spare.
void Promise.all([
  import("../src/guests/abi/flaron/program.ts"),
  import("../src/guests/abi/flaron/http.ts"),
  import("../src/guests/abi/common/assemblyscript.ts"),
]);
