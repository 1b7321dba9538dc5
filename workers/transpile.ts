import { expose } from "comlink";

// Loaded once the Worker listens, since jco takes a while to start and a message sent meanwhile would be lost.
expose(async (bytes: Uint8Array) => (await import("../src/guests/modules/wiring-probe.ts")).transpile(bytes));
