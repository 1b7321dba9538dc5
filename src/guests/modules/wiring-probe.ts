/**
 * Transpiles a component with jco, and runs the generated bindings against stand-ins to learn how its core modules
 * fit together. No guest code runs. The bindings are then dropped, and the sandbox links the modules itself.
 */
import { $init, generate } from "@bytecodealliance/jco-transpile/component";
import { WasmError } from "../wasm/binary.ts";
import {
  ALLOCATOR,
  type CoreExport,
  DROP,
  FASTEDGE_HANDLER,
  type HostImport,
  type Link,
  unversioned,
  WASI_HTTP_HANDLER,
  type Wiring,
} from "../wasm/wiring.ts";

const MAX_INSTANCES = 64;
const MAX_LINKS = 10_000;
const MAX_DROPS = 500;

export interface Transpiled {
  cores: Uint8Array<ArrayBuffer>[];
  wiring: Wiring;
  /** Everything that the component imports, whether or not it calls it. */
  interfaces: string[];
}

type Probe = (...values: unknown[]) => unknown;
type Instantiate = (
  coreNamed: (file: string) => number,
  imports: object,
  instantiate: (core: number, imports?: Record<string, Record<string, unknown>>) => { exports: object },
) => Record<string, Record<string, Probe>>;

function kebab(name: string): string {
  return name.replace(/(?<=.)[A-Z]/g, "-$&").toLowerCase();
}

function unsupported(): WasmError {
  return new WasmError(
    "it is composed of several components, or defines resources; build it as one that only imports them",
  );
}

/** One run of the bindings. */
class Trial {
  readonly instances: { core: number; wanted: (Omit<Link, "source"> & { value: unknown })[] }[] = [];
  readonly exports: ReturnType<Instantiate>;
  readonly memories: CoreExport[] = [];
  private readonly origins = new Map<unknown, CoreExport>();
  private readonly standIns = new Map<string, Probe>();
  private coreCalls: { source: CoreExport; parameters: number }[] = [];
  private hostCall: (Omit<HostImport, "allocator"> & { realloc: Probe | undefined }) | undefined;

  constructor(instantiate: Instantiate, files: string[], exported: WebAssembly.ModuleExportDescriptor[][]) {
    const imports = new Proxy(
      {},
      { get: (_, module: string) => new Proxy({}, { get: (_, name: string) => this.member(module, name) }) },
    );
    this.exports = instantiate(
      (file) => files.indexOf(file),
      imports,
      (core, given = {}) => {
        const wanted = Object.entries(given).flatMap(([module, values]) =>
          Object.entries(values).map(([name, value]) => ({ module, name, value })),
        );
        const instance = this.instances.push({ core, wanted }) - 1;
        if (instance >= MAX_INSTANCES) throw new WasmError(`it has over ${MAX_INSTANCES} core instances`);
        return {
          exports: Object.fromEntries(
            (exported[core] ?? []).map(({ name, kind }) => [name, this.coreExport({ instance, name }, kind)]),
          ),
        };
      },
    );
  }

  /** What an import of a core module stands for. After `DROP`, the bindings have trapped and are of no more use. */
  identify(value: unknown): Link["source"] | typeof DROP {
    const origin = this.origins.get(value);
    if (origin) return origin;
    if (typeof value !== "function") throw unsupported();
    this.hostCall = undefined;
    try {
      value(0);
    } catch (error) {
      if (/unknown handle index/.test(String(error))) return DROP;
    }
    const called = this.hostCall as Trial["hostCall"];
    if (!called) throw unsupported();
    const { module, name, realloc } = called;
    return { module, name, allocator: realloc && this.callsOf(() => realloc(0, 0, 1, 1))[0]?.source };
  }

  /** The core functions behind the component's handler. */
  entries(): Wiring["exports"] {
    const find = (handler: string): Probe | undefined => {
      const [module, name = ""] = handler.split("#");
      return Object.entries(this.exports).find(([other]) => unversioned(other) === module)?.[1][name];
    };
    const [handle, process] = [find(WASI_HTTP_HANDLER), find(FASTEDGE_HANDLER)];
    const resource = (name: string): object => Object.create(this.member("wasi:http/types", name).prototype);
    const calls = this.callsOf(() =>
      handle
        ? handle(resource("IncomingRequest"), resource("ResponseOutparam"))
        : process?.({ method: "get", uri: "/", headers: [], body: undefined }),
    );
    const taking = (count: number): CoreExport | undefined =>
      calls.find(({ parameters }) => parameters === count)?.source;
    const found: Record<string, CoreExport | undefined> = handle
      ? { [WASI_HTTP_HANDLER]: taking(2) }
      : { [FASTEDGE_HANDLER]: taking(8), [ALLOCATOR]: taking(4) };
    if (Object.values(found).every(Boolean)) return found as Wiring["exports"];
    throw new WasmError(
      "it is a component that exports neither wasi:http/incoming-handler 0.2 nor gcore:fastedge/http-handler",
    );
  }

  private callsOf(action: () => unknown): Trial["coreCalls"] {
    this.coreCalls = [];
    try {
      action();
    } catch {
      // What the stand-ins return need not make sense to the bindings.
    }
    return this.coreCalls;
  }

  private coreExport(source: CoreExport, kind: string): object {
    const call: Probe = (...values) => {
      this.coreCalls.push({ source, parameters: values.length });
      return 8;
    };
    const value = kind === "memory" ? new WebAssembly.Memory({ initial: 1 }) : call;
    if (kind === "memory") this.memories.push(source);
    this.origins.set(value, source);
    return value;
  }

  /** A function, or the class of a resource. The bindings call each with its options to get the import itself. */
  private member(module: string, member: string): Probe {
    const known = this.standIns.get(`${module}#${member}`);
    if (known) return known;
    const lowering = (name: string) => (options?: { realloc?: Probe }) => () => {
      this.hostCall = { module, name, realloc: options?.realloc };
    };
    const name = kebab(member);
    const methods =
      (kind: string, prototype?: object): ProxyHandler<object>["get"] =>
      (_, key) =>
        key === "prototype"
          ? prototype
          : typeof key === "string"
            ? lowering(`[${kind}]${name}.${kebab(key)}`)
            : undefined;
    const standIn = /^[a-z]/.test(member)
      ? lowering(name)
      : new Proxy(lowering(`[constructor]${name}`), {
          get: methods("static", new Proxy({}, { get: methods("method") })),
        });
    this.standIns.set(`${module}#${member}`, standIn as Probe);
    return standIn as Probe;
  }
}

function wiringOf(newTrial: () => Trial): Wiring {
  let trial = newTrial();
  const exports = trial.entries();
  const [memory] = trial.memories;
  if (!memory) throw new WasmError("it exports no memory from its core modules");
  if (trial.instances.flatMap(({ wanted }) => wanted).length > MAX_LINKS)
    throw new WasmError(`its core modules have over ${MAX_LINKS} imports`);
  trial = newTrial();
  let drops = 0;
  const instances = trial.instances.map(({ core, wanted }, instance) => ({
    core,
    links: wanted.map(({ module, name }, index): Link => {
      const source = trial.identify(trial.instances[instance]?.wanted[index]?.value);
      if (source !== DROP) return { module, name, source: source as Link["source"] };
      if (++drops > MAX_DROPS) throw new WasmError(`it has over ${MAX_DROPS} imports that drop resources`);
      trial = newTrial();
      return { module, name, source: { ...DROP, allocator: undefined } };
    }),
  }));
  return { instances, exports: { ...exports, memory } };
}

/** With direct bindings, jco 0.25 declares each trampoline twice, and names helpers that it has left out. */
function mended(source: string): string {
  const helpers = Array.from(new Set(source.match(/\b_trampoline\d+\b/g)), (name) => `const ${name} = () => {};`);
  return [source.replace(/\blet (?=trampoline\d+\b)/g, "var "), ...helpers].join("\n");
}

/** Throws an error whose message says what is wrong with the component. */
export async function transpile(bytes: Uint8Array): Promise<Transpiled> {
  await $init;
  let generated: ReturnType<typeof generate>;
  try {
    generated = generate(bytes, {
      ...{ name: "guest", noTypescript: true, noNodejsCompat: true, base64Cutoff: 0, multiMemory: true },
      instantiation: { tag: "sync" },
      importBindings: { tag: "direct-optimized" },
    });
  } catch (error) {
    const cause = String((error as Error).message)
      .replace(/\s+/g, " ")
      .slice(0, 300);
    throw new WasmError(`it is not a valid component, perhaps because it was cut short (${cause})`);
  }
  const files = generated.files.filter(([name]) => name.endsWith(".wasm")) as [string, Uint8Array<ArrayBuffer>][];
  const source = new TextDecoder().decode(generated.files.find(([name]) => name === "guest.js")?.[1]);
  if (/stringEncoding: ?["'](?!utf8)/.test(source))
    throw new WasmError("its strings are not UTF-8; build it with that encoding");
  const { instantiate } = await import(URL.createObjectURL(new Blob([mended(source)], { type: "text/javascript" })));
  const exported = files.map(([, core]) => WebAssembly.Module.exports(new WebAssembly.Module(core)));
  const wiring = wiringOf(
    () =>
      new Trial(
        instantiate,
        files.map(([name]) => name),
        exported,
      ),
  );
  return { cores: files.map(([, core]) => core), wiring, interfaces: generated.imports };
}
