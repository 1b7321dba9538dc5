import { IS_COMPILED } from "./engine.ts";

/** The files in `workers/`. */
export type WorkerName = "flare" | "filter" | "store" | "cluster" | "masking" | "transpile" | "gateway";

function entryPoint(name: WorkerName): URL {
  // In the binary, every module has the URL of the binary itself.
  const path = IS_COMPILED ? `./workers/${name}.js` : `../../../workers/${name}.ts`;
  return new URL(path, import.meta.url);
}

export interface Thread {
  readonly worker: Worker;
  /** Ends the thread without calling `onDeath`. */
  stop(): void;
}

/** Workers that have been started ahead of need, at most one of each name. */
const spares = new Map<WorkerName, { thread: Thread; onDeath(reason: string): void }>();

/** Starts a Worker now, for the next `startThread` of that name. */
export function keepSpare(name: WorkerName): void {
  if (spares.has(name)) return;
  const spare = {
    thread: launch(name, (reason) => spare.onDeath(reason)),
    onDeath: (_reason: string): void => void spares.delete(name),
  };
  spares.set(name, spare);
}

export function dropSpare(name: WorkerName): void {
  spares.get(name)?.thread.stop();
  spares.delete(name);
}

/** Starts a Worker. `onDeath` is called once if it throws or exits by itself. */
export function startThread(name: WorkerName, onDeath: (reason: string) => void): Thread {
  const spare = spares.get(name);
  if (!spare) return launch(name, onDeath);
  spares.delete(name);
  spare.onDeath = onDeath;
  return spare.thread;
}

function launch(name: WorkerName, onDeath: (reason: string) => void): Thread {
  const worker = new Worker(entryPoint(name), { type: "module", name });
  let alive = true;
  const stop = (): void => {
    alive = false;
    worker.terminate();
  };
  const die = (reason: string): void => {
    if (!alive) return;
    stop();
    onDeath(reason);
  };
  worker.addEventListener("error", (event) => {
    // Deno would otherwise end the whole process.
    event.preventDefault();
    // Bun puts a listing of the source before the error.
    die(/^(\w*Error|error): .*/m.exec(event.message)?.[0] ?? event.message);
  });
  // Only Bun sends this.
  worker.addEventListener("close", () => die("the Worker exited"));
  return { worker, stop };
}
