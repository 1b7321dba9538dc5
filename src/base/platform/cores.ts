import { readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { dirname } from "node:path";

function readOrEmpty(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch {
    return "";
  }
}

/** The smallest CPU quota, in cores, of the process's control group and those above it. Infinite if there is none. */
export function cgroupQuota(read: (path: string) => string = readOrEmpty): number {
  let least = Number.POSITIVE_INFINITY;
  for (const [, controllers = "", group = "/"] of read("/proc/self/cgroup").matchAll(/^\d+:([^:]*):(\/.*)$/gm)) {
    if (controllers !== "" && !controllers.split(",").includes("cpu")) continue;
    for (let path = group, last = ""; path !== last; last = path, path = dirname(path)) {
      const folder = `/sys/fs/cgroup${controllers && "/cpu"}${path === "/" ? "" : path}`;
      const [quota, period] = controllers
        ? [read(`${folder}/cpu.cfs_quota_us`), read(`${folder}/cpu.cfs_period_us`)]
        : read(`${folder}/cpu.max`).split(" ");
      const cores = Number(quota) / Number(period);
      if (cores > 0) least = Math.min(least, cores);
    }
  }
  return least;
}

/** The cores that the process may run on, or its quota where that is less. It may be a fraction. */
export function usableCores(): number {
  return Math.min(availableParallelism(), cgroupQuota());
}
