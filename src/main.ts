import process from "node:process";
import { tuneEngine } from "./platform/engine.ts";

const commandLine = process.argv.slice(2);
// Before anything else is loaded, since it starts the program over.
if (commandLine[0] === "run") tuneEngine();
const { runCli } = await import("./cli/program.ts");
process.exit(await runCli(commandLine));
