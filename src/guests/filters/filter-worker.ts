import { messageOf } from "../../base/errors.ts";
import { IdTable } from "../../base/id-table.ts";
import { Logger, type LogRecord } from "../../base/telemetry/log.ts";
import type { Database } from "../../stores/database.ts";
import { linkImports } from "../abi/abi.ts";
import type { Output } from "../abi/filter/events.ts";
import { type FilterProgram, type FilterStream, failureOf } from "../abi/filter/program.ts";
import { FILTER_ABIS } from "../abi/registry.ts";
import { GuestMetrics } from "../capabilities/guest-metrics.ts";
import { SharedMemory } from "../capabilities/shared-memory.ts";
import { GuestWorker, type Link } from "../workers/guest-worker.ts";
import type { Command, FilterToLoad, Reply } from "./protocol.ts";

/** Language runtimes and rule sets take longer to start than any request does. */
const START_FACTOR = 20;
const MAX_QUOTED_LINES = 20;

interface Loaded {
  name: string;
  sha256: string;
  cores: WebAssembly.Module[];
  metrics: GuestMetrics;
  program: FilterProgram;
  /** While it starts or stops, its lines wait here to see how that ends. */
  heldLines: LogRecord[] | undefined;
}

type FilterLink = Link<Loaded, Reply>;

/** The inside of a filter's Worker. It holds several filters when they share memory, or during a reload. */
export class FilterWorker extends GuestWorker<FilterToLoad, Loaded, Command, Reply> {
  private readonly streams = new Map<FilterLink, IdTable<FilterStream>>();
  private readonly shared = new SharedMemory();
  private database: Database | undefined;

  protected async load(filter: FilterToLoad): Promise<Loaded> {
    const { module, grants, settings, offline } = filter;
    const lines: LogRecord[] = [];
    try {
      const abi = FILTER_ABIS.find(({ name }) => name === module.abi);
      if (!abi) throw new Error(`there is no ABI named ${module.abi}`);
      const entry = { ...this.inherit(filter), heldLines: lines } as Loaded;
      const sink = (record: LogRecord): void => void (entry.heldLines?.push(record) ?? this.log(record));
      if (module.needs.has("kv") && !offline)
        this.database ??= (await import("../../stores/database.ts")).openDatabase(settings.data_dir, "read");
      const imports = await linkImports(abi, module.imports);
      entry.program = await abi.start(
        {
          cores: entry.cores,
          wiring: undefined,
          imports,
          resettable: false,
          limits: grants.limits,
          startFactor: START_FACTOR,
        },
        {
          ...{ grants, settings, offline, shared: this.shared, metrics: entry.metrics },
          ...{ name: settings.name, stores: undefined, database: this.database, peers: undefined },
          log: new Logger(sink, { site: grants.site, filter: settings.name }),
          symbols: new Set([...module.imports.map(({ name }) => name), ...module.exports]),
          logLevel: () => this.level,
        },
      );
      entry.heldLines = undefined;
      for (const line of lines) this.log(line);
      return entry;
    } catch (error) {
      const quoted = lines.slice(-MAX_QUOTED_LINES).map(({ level, message }) => `  ${level}: ${message}`);
      throw new Error([messageOf(error) + (quoted.length > 0 ? ", and logged:" : ""), ...quoted].join("\n"));
    }
  }

  protected unload(entry: Loaded): void {
    entry.heldLines = [];
    try {
      entry.program.stop();
      for (const line of entry.heldLines) this.log(line);
    } catch {
      // FastEdge's SDK aborts when its root context ends, which is no news to the operator.
    }
  }

  protected refreshStores(): void {
    this.database?.resetReadTxn();
  }

  protected obey(link: FilterLink, command: Command): undefined {
    const { id } = command;
    const streams = this.streams.get(link);
    if (command.kind === "input") streams?.get(id)?.receive(command.input);
    else if (command.kind === "open") this.open(link, command);
    else if (command.kind === "measure") this.reply(link, { id, metrics: link.loaded.metrics.all });
    else {
      streams?.get(id)?.close();
      streams?.delete(id);
    }
  }

  protected abandon(link: FilterLink): void {
    for (const stream of this.streams.get(link)?.values() ?? []) stream.close();
    this.streams.delete(link);
  }

  private open(link: FilterLink, { id, info }: Command & { kind: "open" }): void {
    const emit = (output: Output): void => this.reply(link, { id, output });
    const streams = this.streams.get(link) ?? new IdTable<FilterStream>(256);
    this.streams.set(link, streams);
    try {
      streams.add(id, link.loaded.program.open(info, emit));
    } catch (error) {
      emit(failureOf(error));
    }
  }

  /** A new version takes over the metrics of the one that it replaces, and its code if that is the same. */
  private inherit({ module, grants, settings: { name } }: FilterToLoad): Omit<Loaded, "heldLines" | "program"> {
    const sha256 = `${module.sha256}/${grants.limits.memory_mb}`;
    const others = Array.from(this.versions.values(), ({ loaded }) => loaded);
    return {
      name,
      sha256,
      cores:
        others.find((other) => other.sha256 === sha256)?.cores ??
        module.cores.map((core) => new WebAssembly.Module(core.slice())),
      metrics: others.find((other) => other.name === name)?.metrics ?? new GuestMetrics(),
    };
  }
}
