/** Builds the examples, runs a node that serves them, and prints what to try. */
import { spawn } from "node:child_process";
import { resolve } from "node:path";
import { createInterface } from "node:readline";
import { formatText, parseJsonLine } from "../src/base/telemetry/format.ts";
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
  curl -i ${base}/filtered -H 'X-Api-Key: only-an-example'
  ${base.replace("http", "ws")}/websocket-echo  (with any WebSocket client)

For the dashboard: npx bun src/main.ts dashboard --config examples/node.yaml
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
  const record = parseJsonLine(line);
  console.log(formatText(record));
  if (record.message === "serving" && record.fields.http) console.log(tour(String(record.fields.http)));
}
