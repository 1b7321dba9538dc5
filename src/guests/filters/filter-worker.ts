import { setImmediate } from "node:timers";
import { messageOf } from "../../base/errors.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import { Gathering } from "../../base/outbox.ts";
import { Logger, type LogLevel, type LogRecord } from "../../base/telemetry/log.ts";
import type { Database } from "../../stores/database.ts";
import { linkImports } from "../abi/abi.ts";
import { type FilterProgram, type FilterStream, failureOf } from "../abi/filter/program.ts";
import { FILTER_ABIS } from "../abi/registry.ts";
import { GuestMetrics } from "../capabilities/guest-metrics.ts";
import { SharedMemory } from "../capabilities/shared-memory.ts";
import type { Answer, Command, Report, WasmFilter } from "./protocol.ts";

/** After this long without a break, outputs are sent, and calls and ticks get their turn. */
const TURN_MS = 2;
/** Language runtimes and rule sets take longer to start than any request does. */
const START_FACTOR = 20;
const MAX_QUOTED_LINES = 20;

interface Loaded {
  name: string;
  sha256: string;
  cores: WebAssembly.Module[];
  metrics: GuestMetrics;
  program?: FilterProgram;
  /** While it starts or stops, its lines wait here to see how that ends. */
  heldLines: LogRecord[] | undefined;
}

/** The inside of a filter's Worker. It holds several filters when they share memory, or during a reload. */
export class FilterWorker {
  private readonly loaded = new Map<number, Loaded>();
  private readonly streams = new Map<number, FilterStream>();
  private readonly shared = new SharedMemory();
  private readonly queue: Command[] = [];
  private database: Database | undefined;
  private level: LogLevel = "info";
  private readonly report = new Gathering<Report>(
    () => ({ outputs: [], answers: [], logs: [] }),
    (report) => this.send(report),
  );
  private pumping = false;

  constructor(private readonly send: (report: Report) => void) {}

  receive(commands: Command[]): void {
    for (const command of commands) this.queue.push(command);
    // A request sees every write that was acknowledged before it arrived.
    this.database?.resetReadTxn();
    if (!this.pumping) void this.pump();
  }

  private async pump(): Promise<void> {
    this.pumping = true;
    let turnStart = performance.now();
    for (let command = this.queue.shift(); command; command = this.queue.shift()) {
      if (command.kind === "load") this.answer(command.ticket, await this.load(command));
      else this.obey(command);
      if (performance.now() - turnStart < TURN_MS) continue;
      this.report.flush();
      await new Promise((resolve) => setImmediate(resolve));
      turnStart = performance.now();
    }
    this.pumping = false;
    this.report.flush();
  }

  private obey(command: Exclude<Command, { kind: "load" }>): void {
    if (command.kind === "input") this.streams.get(command.stream)?.receive(command.input);
    else if (command.kind === "open") this.open(command);
    else if (command.kind === "level") this.level = command.level;
    else if (command.kind === "unload") this.answer(command.ticket, this.unload(command.program));
    else if (command.kind === "measure") {
      this.answer(command.ticket, { metrics: this.loaded.get(command.program)?.metrics.all });
    } else {
      this.streams.get(command.stream)?.close();
      this.streams.delete(command.stream);
    }
  }

  private open({ stream, program: id, info }: Command & { kind: "open" }): void {
    const emit = (output: Report["outputs"][number][1]): void =>
      void this.report.current.outputs.push([stream, output]);
    try {
      const program = this.loaded.get(id)?.program;
      if (!program) throw new EdgeError("guest-unavailable", "it did not start");
      this.streams.set(stream, program.open(info, emit));
    } catch (error) {
      emit(failureOf(error));
    }
  }

  private async load({ ticket, filter, offline }: Command & { kind: "load" }): Promise<Answer> {
    const { module, grants, settings } = filter;
    const lines: LogRecord[] = [];
    try {
      const abi = FILTER_ABIS.find(({ name }) => name === module.abi);
      if (!abi) throw new Error(`there is no ABI named ${module.abi}`);
      const entry = { ...this.inherit(filter), heldLines: lines } as Loaded;
      const sink = (record: LogRecord): void => void (entry.heldLines ?? this.report.current.logs).push(record);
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
      this.report.current.logs.push(...lines);
      this.loaded.set(ticket, entry);
      return {};
    } catch (error) {
      const quoted = lines.slice(-MAX_QUOTED_LINES).map(({ level, message }) => `  ${level}: ${message}`);
      return { refusal: [messageOf(error) + (quoted.length > 0 ? ", and logged:" : ""), ...quoted].join("\n") };
    }
  }

  /** A new version takes over the metrics of the one that it replaces, and its code if that is the same. */
  private inherit({ module, grants, settings: { name } }: WasmFilter): Omit<Loaded, "heldLines"> {
    const sha256 = `${module.sha256}/${grants.limits.memory_mb}`;
    const others = [...this.loaded.values()];
    return {
      name,
      sha256,
      cores:
        others.find((other) => other.sha256 === sha256)?.cores ??
        module.cores.map((core) => new WebAssembly.Module(core)),
      metrics: others.find((other) => other.name === name)?.metrics ?? new GuestMetrics(),
    };
  }

  private unload(id: number): Answer {
    const entry = this.loaded.get(id);
    this.loaded.delete(id);
    if (!entry) return {};
    entry.heldLines = [];
    try {
      entry.program?.stop();
      this.report.current.logs.push(...entry.heldLines);
    } catch {
      // FastEdge's SDK aborts when its root context ends, which is no news to the operator.
    }
    return {};
  }

  private answer(ticket: number, answer: Answer): void {
    this.report.current.answers.push([ticket, answer]);
  }
}
