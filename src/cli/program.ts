import { Command, CommanderError, Option } from "commander";
import { OperatorError } from "../base/errors.ts";
import { printable } from "../base/telemetry/format.ts";
import { LOG_LEVELS } from "../base/telemetry/log.ts";
import { VERSION } from "../base/version.ts";
import { flareOptions } from "./flare-flags.ts";
import { tell } from "./terminal.ts";

// Each command's code is loaded only when it runs.

function configOption(): Option {
  return new Option("-c, --config <file>", "default: $EDGED_CONFIG, ./node.yaml, then /etc/edged/node.yaml");
}

function jsonOption(): Option {
  return new Option("--json", "print the report as JSON");
}

/** A command that acts on a node. */
function nodeCommand(parent: Command, usage: string, description: string): Command {
  const admin = new Option("--admin <url>", "the node's admin listener, with its token in $EDGED_TOKEN");
  return parent.command(usage).description(description).addOption(configOption()).addOption(admin.conflicts("config"));
}

function siteCommand(parent: Command, usage: string, description: string): Command {
  return nodeCommand(parent, usage, description).requiredOption("--domain <domain>", "one of the site's domains");
}

function addLocalCommands(program: Command): void {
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
    .command("test")
    .description("run scenarios against a module or a node.yaml, on a temporary node")
    .argument("[scenarios...]", "*.test.yaml files, FastEdge's *.test.json files, or folders of them (default: .)")
    .option("--module <file>", "test this module, whatever the scenarios name")
    .option("-c, --config <file>", "test this node.yaml, whatever the scenarios name")
    .option("--setup <file>", "env, secrets, spark, plasma, kv and mocks for every scenario")
    .option("--watch", "run again whenever a scenario or a module changes")
    .option("--junit <file>", "also write a JUnit report")
    .addOption(jsonOption())
    .action(async (scenarios, options) => (await import("./test/command.ts")).test(scenarios, options));
  program
    .command("init")
    .description("write a commented node.yaml, and its JSON Schema for editors")
    .option("-c, --config <file>", "the file to write", "node.yaml")
    .action(async (options) => (await import("./init.ts")).init(options));
  program
    .command("inspect <module>")
    .description("show a module's ABI and imports, and the configuration that grants what it needs")
    .addOption(jsonOption())
    .action(async (module, options) => (await import("./inspect.ts")).inspect(module, options));
}

function addOperatingCommands(program: Command): void {
  const load = () => import("./operate.ts");
  nodeCommand(program, "status", "show the node, the members of its fleet and its flares")
    .addOption(jsonOption())
    .action(async (options) => (await import("./status.ts")).status(options));
  nodeCommand(program, "logs", "show the node's latest log lines")
    .option("-f, --follow", "go on to show new lines")
    .option("-n, --lines <n>", "how many past lines, of the 1,000 that the node keeps", "100")
    .addOption(new Option("--level <level>", "the lowest level to show").choices(LOG_LEVELS).default("debug"))
    .option("--flare <name>", "only lines of this flare")
    .addOption(jsonOption())
    .action(async (options) => (await load()).logs(options));
  nodeCommand(program, "dashboard", "sign a browser in to the node's dashboard")
    .option("--no-open", "only print the link")
    .action(async (options) => (await load()).dashboard(options));
  nodeCommand(program, "reload", "reload node.yaml, its modules, secrets and certificates").action(async (options) =>
    (await load()).reload(options),
  );
  nodeCommand(program, "backup <folder>", "copy the data directory, consistently, while the node serves").action(
    async (folder, options) => (await import("./backup.ts")).backup(folder, options),
  );
}

function addFleetCommands(program: Command): void {
  const load = () => import("./fleet.ts");
  nodeCommand(program, "token", "print a single-use invitation to this node's fleet")
    .option("--ttl <duration>", "how long it stays valid", "1h")
    .addOption(jsonOption())
    .action(async (options) => (await load()).token(options));
  nodeCommand(
    program,
    "join <token>",
    "join the fleet that a token invites to, whether or not the node is running",
  ).action(async (token, options) => (await load()).join(token, options));
  nodeCommand(program, "leave", "leave the fleet, keeping a copy of the data").action(async (options) =>
    (await load()).leave(options),
  );
  nodeCommand(program, "evict <node>", "remove another node, by name or ID, and shut it out").action(
    async (node, options) => (await load()).evict(node, options),
  );
}

function addDeployCommands(program: Command): void {
  const load = () => import("./deploy.ts");
  const changing = (command: Command): Command =>
    command.option("--wait <duration>", "how long to wait for the live members", "30s").addOption(jsonOption());
  const named = (usage: string, description: string): Command =>
    changing(nodeCommand(program, usage, description)).option("--domain <domain>", "where the name alone is ambiguous");

  const deploy = changing(siteCommand(program, "deploy <module>", "deploy a flare to the whole fleet"))
    .option("--route <path>", "a path that it takes (repeatable; default: /*)", (path, earlier: string[] = []) => [
      ...earlier,
      path,
    ])
    .option("--name <name>", "default: the file's name without .wasm")
    .option("--origin <url>", "the origin of its routes, in place of the site's")
    .option("--sha256 <hex>", "refuse the file unless it has this hash")
    .action(async (module, options) => (await load()).deploy(module, options));
  for (const option of flareOptions()) deploy.addOption(option.helpGroup("The flare's grants and limits:"));
  nodeCommand(program, "flares", "list the flares with their versions")
    .addOption(jsonOption())
    .action(async (options) => (await load()).flares(options));
  named("rollback <name>", "return a deployed flare to its previous version")
    .option("--to <version>", "any version that is kept")
    .action(async (name, options) => (await load()).rollback(name, options));
  named("undeploy <name>", "remove a deployed flare").action(async (name, options) =>
    (await load()).undeploy(name, options),
  );
}

function addDataCommands(program: Command): void {
  const secrets = () => import("./secret.ts");
  const secret = program.command("secret").description("set, list or delete the fleet's secrets");
  siteCommand(secret, "set <name>", "read a value from standard input and deploy it")
    .option("--effective-at <time>", "add a dated version: seconds since 1970, or a time such as 2027-01-01T00:00Z")
    .action(async (name, options) => (await secrets()).set(name, options));
  siteCommand(secret, "list", "list the names; values are never shown")
    .addOption(jsonOption())
    .action(async (options) => (await secrets()).list(options));
  siteCommand(secret, "delete <name>", "remove a deployed secret with all its versions")
    .option("--effective-at <time>", "only the version of this time")
    .action(async (name, options) => (await secrets()).remove(name, options));

  const load = () => import("./store.ts");
  for (const [store, what] of [
    ["spark", "this node's store"],
    ["plasma", "the fleet's store"],
  ] as const) {
    const parent = program.command(store).description(`get, set, delete or list the keys of ${what}`);
    siteCommand(parent, "get <key>", "write the raw value, or exit 1")
      .addOption(jsonOption())
      .action(async (key, options) => (await load()).get(store, key, options));
    const set = siteCommand(
      parent,
      "set <key> [value]",
      "set a key; without a value, read it from standard input",
    ).action(async (key, value, options) => (await load()).set(store, key, value, options));
    if (store === "spark") set.option("--ttl <duration>", "seconds, or a duration such as 15m (default: for ever)");
    siteCommand(parent, "delete <key>", "delete a key").action(async (key, options) =>
      (await load()).remove(store, key, options),
    );
    siteCommand(parent, "list [prefix]", "list the keys in order")
      .addOption(jsonOption())
      .action(async (prefix, options) => (await load()).list(store, prefix, options));
  }
}

function addKvCommands(program: Command): void {
  const load = () => import("./kv.ts");
  const parent = program.command("kv").description("fill the fleet's named stores, which FastEdge guests read");
  const kv = (usage: string, description: string): Command =>
    siteCommand(parent, usage, description).option("--store <name>", "the store", "default");
  kv("set <key> [value]", "set a key; without a value, read it from standard input").action(
    async (key, value, options) => (await load()).set(key, value, options),
  );
  kv("zadd <key> <score-and-member...>", "add members to a sorted set, or change their scores").action(
    async (key, pairs, options) => (await load()).zadd(key, pairs, options),
  );
  kv("bfadd <key> <item...>", "add items to a Bloom filter").action(async (key, items, options) =>
    (await load()).bfadd(key, items, options),
  );
  kv("delete <key>", "delete a key of any kind").action(async (key, options) => (await load()).remove(key, options));
  kv("import <file>", "add the values, sorted_sets and filters of a YAML or JSON file").action(async (file, options) =>
    (await load()).importFile(file, options),
  );
  kv("get <key>", "show a value or a sorted set, or exit 1")
    .addOption(jsonOption())
    .action(async (key, options) => (await load()).get(key, options));
  kv("list [pattern]", "list the keys that match a glob")
    .addOption(jsonOption())
    .action(async (pattern, options) => (await load()).list(pattern, options));
}

function buildProgram(): Command {
  const program = new Command("edged")
    .description("A CDN edge node that runs WebAssembly functions.")
    .version(`edged ${VERSION}`)
    .showHelpAfterError('Run "edged --help" for usage.')
    .exitOverride();
  addLocalCommands(program.commandsGroup("Running a node:"));
  addOperatingCommands(program.commandsGroup("Operating it:"));
  addFleetCommands(program.commandsGroup("The fleet:"));
  addDeployCommands(program.commandsGroup("Flares:"));
  addDataCommands(program.commandsGroup("Data:"));
  addKvCommands(program);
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
