import { expose } from "comlink";
import { MaskingEngine } from "../src/gateway/policies/masking/engine.ts";

expose(MaskingEngine);
