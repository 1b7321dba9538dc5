/** Builds the examples, runs a node that serves them, and prints what to try. */
import { spawn } from "node:child_process";
import { resolve } from "node:path";
import { createInterface } from "node:readline";
import { formatText } from "../src/telemetry/format.ts";
import { buildExamples } from "./examples.ts";

function tour(base: string): string {
  return `
The examples are being served. Press Ctrl-C to stop.

  curl ${base}/hello
  curl ${base}/spark-counter
  curl ${base}/plasma-counter
  curl ${base}/secret-jwt -H 'X-User: demo'
  curl '${base}/beam-fetch?url=${base}/hello'
  curl ${base}/edge-ops
  ${base.replace("http", "ws")}/websocket-echo  (with any WebSocket client)
`;
}

await buildExamples();
const node = spawn(process.execPath, ["src/main.ts", "run", "--config", "examples/node.yaml"], {
  cwd: resolve(import.meta.dirname, ".."),
  stdio: ["ignore", "pipe", "inherit"],
});
for (const signal of ["SIGINT", "SIGTERM"] as const) process.on(signal, () => node.kill(signal));
node.on("close", (code) => process.exit(code ?? 1));

for await (const line of createInterface({ input: node.stdout })) {
  const { time, level, msg, ...fields } = JSON.parse(line);
  console.log(formatText({ time: Date.parse(time), level, message: msg, fields }));
  if (msg === "serving" && fields.http) console.log(tour(fields.http));
}
