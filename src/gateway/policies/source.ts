/** A configured policy is code, which cannot cross threads. So each gateway thread configures it from the same source. */
import { readTextFile } from "../../config/files.ts";
import type { PlainConfig, SiteConfig } from "../../config/load.ts";
import { Problems } from "../../config/problems.ts";
import type { Policy, PolicySource, Setting } from "./policy.ts";
import { POLICIES } from "./registry.ts";
import type { PlannedPolicy } from "./runners.ts";

export function newSource(input: unknown): PolicySource {
  return { id: crypto.randomUUID(), input, files: new Map() };
}

/** Reads each file once, and keeps it in the source. It may have changed by the time that another thread asks. */
export function fileReader({ files }: PolicySource): Setting["readFile"] {
  return async (path, maxBytes) => {
    const text = files.get(path) ?? (await readTextFile(path, maxBytes));
    files.set(path, text);
    return text;
  };
}

/** For a policy that the main thread has configured without a mistake. */
export async function configureAgain(planned: Omit<PlannedPolicy, "policy">, config: PlainConfig): Promise<Policy> {
  const { use, source } = planned;
  const site = config.sites.find(({ name }) => name === planned.site) as SiteConfig;
  const problems = new Problems(() => undefined);
  return (await POLICIES[use].load()).configure(source.input, { problems, site, config, readFile: fileReader(source) });
}
