import process from "node:process";
import { tuneEngine } from "./base/platform/engine.ts";
import { keepSpare } from "./base/platform/workers.ts";

const commandLine = process.argv.slice(2);
// Before anything else is loaded, since it starts the program over.
if (commandLine[0] === "run") {
  tuneEngine();
  // Until the node listens for it, it would end the process, and the configuration is yet to be read anyway.
  process.on("SIGHUP", () => undefined);
  // It boots on another core while this one reads the configuration.
  keepSpare("store");
}
const { runCli } = await import("./cli/program.ts");
process.exit(await runCli(commandLine));
