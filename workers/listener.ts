import { expose } from "comlink";
import { ListenerHost } from "../src/gateway/threads/worker.ts";

expose(ListenerHost);
