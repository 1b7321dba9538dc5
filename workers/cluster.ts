import { expose } from "comlink";
import { ClusterHost } from "../src/cluster/host.ts";

expose(ClusterHost);
