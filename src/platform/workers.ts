/** The files in `workers/`. */
export type WorkerName = "guest" | "store";

/** Defined by the build of the single binary, in which every module has the URL of its entry point. */
declare const EDGED_COMPILED: true | undefined;

function entryPoint(name: WorkerName): URL {
  const path = typeof EDGED_COMPILED === "undefined" ? `../../workers/${name}.ts` : `./workers/${name}.js`;
  return new URL(path, import.meta.url);
}

export interface Thread {
  readonly worker: Worker;
  /** Ends the thread without calling `onDeath`. */
  stop(): void;
}

/** Starts a Worker. `onDeath` is called once if it throws or exits by itself. */
export function startThread(name: WorkerName, onDeath: (reason: string) => void): Thread {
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
    die(event.message);
  });
  // Only Bun sends this.
  worker.addEventListener("close", () => die("the Worker exited"));
  return { worker, stop };
}
