import { enablePageTracking } from "../src/base/platform/page-wiper.ts";
import { FlareWorker } from "../src/guests/flares/flare-worker.ts";

const worker = new FlareWorker((status) => self.postMessage(status));
self.onmessage = ({ data }) => worker.control(data);

// What nearly every flare needs is loaded while this Worker is a spare.
void Promise.all([
  enablePageTracking(),
  import("../src/guests/abi/flaron/program.ts"),
  import("../src/guests/abi/flaron/http.ts"),
  import("../src/guests/abi/common/assemblyscript.ts"),
]);
