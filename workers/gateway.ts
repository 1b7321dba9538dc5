import { expose } from "comlink";
import { GatewayWorker } from "../src/gateway/threads/gateway-worker.ts";

expose(GatewayWorker);
