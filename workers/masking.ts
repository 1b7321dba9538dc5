import { expose } from "comlink";
import { MaskingEngine } from "../src/policies/masking/engine.ts";

expose(MaskingEngine);
