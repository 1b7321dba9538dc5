import { readdirSync, readFileSync } from "node:fs";
import { examplePath } from "../../scripts/examples.ts";

export const example = (name, grants) => ({ module: readFileSync(examplePath(name)), ...grants });

/** `VmRSS` is the resident memory now, and `VmHWM` its peak. */
export function memoryMb({ process: { pid } }, field = "VmRSS") {
  return Math.round(
    Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1]) / 1024,
  );
}

export const descriptors = ({ process: { pid } }) => readdirSync(`/proc/${pid}/fd`).length;
export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Runs `task` over and over until the function that it returns is called. */
export function keepDoing(task) {
  let going = true;
  const done = (async () => {
    for (let turn = 0; going; turn++) await task(turn);
  })();
  return () => {
    going = false;
    return done;
  };
}
