import { FilterWorker } from "../src/guests/filters/filter-worker.ts";

const worker = new FilterWorker((status) => self.postMessage(status));
self.onmessage = ({ data }) => worker.control(data);
