import { expose } from "comlink";
import { ClusterHost } from "../src/fleet/cluster/host.ts";

expose(ClusterHost);
