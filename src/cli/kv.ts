import { Buffer } from "node:buffer";
import { UsageError } from "../base/errors.ts";
import { printable } from "../base/telemetry/format.ts";
import { readTextFile } from "../config/files.ts";
import { Problems } from "../config/problems.ts";
import { MAX_VALUE_BYTES } from "../config/schema.ts";
import { inBatches, type StoreContent, storeContent } from "../config/store-content.ts";
import { parseYaml } from "../config/yaml.ts";
import { AdminClient, type ReportOptions } from "./admin-client.ts";
import { readStandardInput } from "./input.ts";
import { formatTable, print, printJson, printValue, tell } from "./terminal.ts";

const MAX_IMPORT_BYTES = 32 * 1024 * 1024;

type KvOptions = ReportOptions & { domain: string; store: string };

async function write(content: Partial<StoreContent>, options: KvOptions): Promise<number> {
  const { domain, store } = options;
  const node = await AdminClient.find(options);
  let total = 0;
  for (const batch of inBatches(new Problems(() => undefined).validate(storeContent, content))) {
    const { written } = await node
      .call("kvWrite", { domain, store }, Buffer.from(JSON.stringify(batch)))
      .catch((error) => {
        if (total > 0) error.message += `\nthe first ${total} entries were written; importing again is safe`;
        throw error;
      });
    total += written;
  }
  return total;
}

export async function set(key: string, value: string | undefined, options: KvOptions): Promise<void> {
  const bytes = value === undefined ? await readStandardInput(MAX_VALUE_BYTES) : Buffer.from(value);
  await write({ base64: { [key]: bytes.toString("base64") } }, options);
}

export async function zadd(key: string, pairs: string[], options: KvOptions): Promise<void> {
  const members = pairs.flatMap((score, index) =>
    index % 2 === 0 ? [[pairs[index + 1], score.trim() ? Number(score) : Number.NaN] as const] : [],
  );
  if (members.some(([member, score]) => member === undefined || !Number.isFinite(score))) {
    throw new UsageError("give a score before each member, as in: zadd prices 9.5 tea 12 coffee");
  }
  await write({ sorted_sets: { [key]: Object.fromEntries(members) } }, options);
}

export async function bfadd(key: string, items: string[], options: KvOptions): Promise<void> {
  await write({ filters: { [key]: items } }, options);
}

export async function importFile(path: string, options: KvOptions): Promise<void> {
  const file = parseYaml(await readTextFile(path, MAX_IMPORT_BYTES), path);
  const total = await write(Problems.in(file).validate(storeContent, file.value), options);
  await tell(`Wrote ${total} ${total === 1 ? "entry" : "entries"} to the store ${options.store} on ${options.domain}.`);
}

export async function remove(key: string, options: KvOptions): Promise<void> {
  await (await AdminClient.find(options)).call("kvDelete", { domain: options.domain, store: options.store, key });
}

export async function get(key: string, options: KvOptions): Promise<void> {
  const entry = await (await AdminClient.find(options)).call("kvEntry", {
    domain: options.domain,
    store: options.store,
    key,
  });
  if (options.json) return printJson(entry);
  if (entry.kind === "value") return printValue(Buffer.from(entry.base64, "base64"));
  if (entry.kind === "filter") return tell(`${printable(key)} is a filter, which keeps only hashes of its items.`);
  await print(formatTable([["SCORE", "MEMBER"], ...entry.members.map(({ score, member }) => [score, member])]));
}

export async function list(pattern: string | undefined, options: KvOptions): Promise<void> {
  const keys = await (await AdminClient.find(options)).call("kvKeys", {
    domain: options.domain,
    store: options.store,
    pattern,
  });
  if (options.json) return printJson(keys);
  if (keys.length > 0) await print(keys.map(printable).join("\n"));
}
