import { Command, CommanderError, Option } from "commander";
import { OperatorError } from "../errors.ts";
import { printable } from "../telemetry/format.ts";
import { VERSION } from "../version.ts";
import { tell } from "./terminal.ts";

function configOption(): Option {
  return new Option("-c, --config <file>", "default: $EDGED_CONFIG, ./node.yaml, then /etc/edged/node.yaml");
}

function jsonOption(): Option {
  return new Option("--json", "print the report as JSON");
}

/** A command that acts on a node. */
function nodeCommand(program: Command, name: string, description: string): Command {
  const admin = new Option("--admin <url>", "the node's admin listener, with its token in $EDGED_TOKEN");
  return program.command(name).description(description).addOption(configOption()).addOption(admin.conflicts("config"));
}

/** Each command's code is loaded only when it runs. */
function buildProgram(): Command {
  const program = new Command("edged")
    .description("A CDN edge node that runs WebAssembly functions.")
    .version(`edged ${VERSION}`)
    .showHelpAfterError('Run "edged --help" for usage.')
    .exitOverride();

  program
    .command("run")
    .description("run the node, or serve one module on every path")
    .argument("[module]", "a .wasm file to serve without a configuration, reloaded when it changes")
    .addOption(configOption())
    .option("--listen <address>", "with a module: where to serve it (default: 127.0.0.1:8080)")
    .option("--origin <url>", "with a module: the origin that it transforms or passes requests to")
    .option("--data-dir <folder>", "with a module: keep its stores here (default: a temporary folder)")
    .action(async (module, options) => (await import("./run.ts")).run(module, options));

  program
    .command("check")
    .description("validate the configuration and its modules; opens no port and changes nothing")
    .addOption(configOption())
    .addOption(jsonOption())
    .action(async (options) => (await import("./check.ts")).check(options));

  program
    .command("init")
    .description("write a commented node.yaml, and its JSON Schema for editors")
    .option("-c, --config <file>", "the file to write", "node.yaml")
    .action(async (options) => (await import("./init.ts")).init(options));

  program
    .command("inspect")
    .description("show a module's ABI and imports, and the configuration that grants what it needs")
    .argument("<module>", "a .wasm file")
    .addOption(jsonOption())
    .action(async (module, options) => (await import("./inspect.ts")).inspect(module, options));

  nodeCommand(program, "status", "show the node, the members of its fleet and its flares")
    .addOption(jsonOption())
    .action(async (options) => (await import("./status.ts")).status(options));

  nodeCommand(program, "token", "print a single-use invitation to this node's fleet")
    .option("--ttl <duration>", "how long it stays valid", "1h")
    .addOption(jsonOption())
    .action(async (options) => (await import("./fleet.ts")).token(options));

  nodeCommand(program, "join", "join the fleet that a token invites to, whether or not the node is running")
    .argument("<token>", 'what "edged token" printed on a member')
    .action(async (token, options) => (await import("./fleet.ts")).join(token, options));

  nodeCommand(program, "leave", "leave the fleet, keeping a copy of the data").action(async (options) =>
    (await import("./fleet.ts")).leave(options),
  );

  nodeCommand(program, "evict", "remove another node from the fleet and shut it out")
    .argument("<node>", "its name or ID")
    .action(async (node, options) => (await import("./fleet.ts")).evict(node, options));

  return program;
}

/** Returns the exit code: 0 for success, 1 for a failure, 2 for a mistake in usage or configuration. */
export async function runCli(commandLine: string[]): Promise<number> {
  try {
    await buildProgram().parseAsync(commandLine, { from: "user" });
    return 0;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
    if (!(error instanceof OperatorError)) throw error;
    for (const line of error.message.split("\n")) await tell(`edged: ${printable(line)}`);
    return error.exitCode;
  }
}
