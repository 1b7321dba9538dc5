import { expose } from "comlink";
import { ClusterWorker } from "../src/fleet/cluster/cluster-worker.ts";

expose(ClusterWorker);
