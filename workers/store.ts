import { expose } from "comlink";
import { StoreServer } from "../src/stores/server.ts";

expose(StoreServer);
