import { Buffer } from "node:buffer";
import process from "node:process";
import { UsageError } from "../base/errors.ts";
import { MAX_VALUE_BYTES } from "../config/schema.ts";
import type { Entry } from "../node/admin/reports.ts";
import type { StoreName } from "../stores/keys.ts";
import { AdminClient, type ReportOptions } from "./admin-client.ts";
import { parseDuration } from "./duration.ts";
import { readStandardInput } from "./input.ts";
import { print, printJson, printValue } from "./terminal.ts";

type StoreOptions = ReportOptions & { domain: string };

export async function get(store: StoreName, key: string, options: StoreOptions): Promise<void> {
  const entry = await (await AdminClient.find(options)).call("getValue", { store, domain: options.domain, key });
  if (options.json) return printJson(entry);
  await (entry.counter !== null && process.stdout.isTTY
    ? print(entry.counter)
    : printValue(Buffer.from(entry.base64, "base64")));
}

export async function set(
  store: StoreName,
  key: string,
  value: string | undefined,
  options: StoreOptions & { ttl?: string },
): Promise<void> {
  const { ttl = "0", domain } = options;
  const seconds = /^\d+$/.test(ttl) ? ttl : String(Math.ceil(parseDuration(ttl, "--ttl") / 1000));
  if (seconds.length > 9)
    throw new UsageError("--ttl may be at most 999999999 seconds; leave it out to keep the key for ever");
  const node = await AdminClient.find(options);
  const bytes = value === undefined ? await readStandardInput(MAX_VALUE_BYTES) : Buffer.from(value);
  await node.call("setValue", { store, domain, key, ttl: seconds }, bytes);
}

export async function remove(store: StoreName, key: string, options: StoreOptions): Promise<void> {
  await (await AdminClient.find(options)).call("deleteValue", { store, domain: options.domain, key });
}

export async function list(store: StoreName, prefix: string | undefined, options: StoreOptions): Promise<void> {
  const node = await AdminClient.find(options);
  const all: Omit<Entry, "base64">[] = [];
  for (let from: string | null = ""; from !== null; ) {
    const start: string = from;
    const { entries, next } = await node.call("keys", { store, domain: options.domain, prefix, from: start });
    if (options.json) all.push(...entries.map(({ base64: _preview, ...entry }) => entry));
    else if (entries.length > 0) await print(entries.map(({ key }) => key).join("\n"));
    from = next;
  }
  if (options.json) await printJson(all);
}
