import { Buffer } from "node:buffer";
import { messageOf, NotFoundError, OperatorError, UsageError } from "../../../base/errors.ts";
import { parseJson } from "../../../base/json.ts";
import { Problems } from "../../../config/problems.ts";
import {
  MAX_CONTENT_BYTES,
  MAX_CONTENT_ENTRIES,
  type StoreContent,
  storeContent,
} from "../../../config/store-content.ts";
import type { NamedEntry } from "../../../stores/browser.ts";
import { type NamedChange, REMOVAL_BATCH } from "../../../stores/named/changes.ts";
import type { AdminServices, Handlers } from "../services.ts";
import { siteOf } from "./stores.ts";

function changesOf({ values, base64, sorted_sets, filters }: StoreContent): NamedChange[] {
  const set = (table: Record<string, string>, encoding: BufferEncoding): NamedChange[] =>
    Object.entries(table).map(([key, text]) => ({
      op: "set",
      key,
      value: new Uint8Array(Buffer.from(text, encoding)),
    }));
  return [
    ...set(values, "utf8"),
    ...set(base64, "base64"),
    ...Object.entries(sorted_sets).flatMap(([key, members]) =>
      Object.entries(members).map(([member, score]): NamedChange => ({ op: "zadd", key, member, score })),
    ),
    ...Object.entries(filters).flatMap(([key, items]) =>
      items.map((item): NamedChange => ({ op: "bfadd", key, item })),
    ),
  ];
}

function parseContent(bytes: Uint8Array): StoreContent {
  const input = parseJson(bytes);
  if (input === undefined) throw new UsageError("the body must be a JSON object");
  return new Problems((path) => path.join(".").slice(0, 200)).validate(storeContent, input);
}

export function namedStoreHandlers(services: AdminServices): Handlers<"kvKeys" | "kvEntry" | "kvWrite" | "kvDelete"> {
  const { stores } = services;
  const refuse = (error: unknown): never => {
    throw new OperatorError(messageOf(error));
  };

  /** Returns how many records changed. */
  async function change(domain: string, store: string, changes: NamedChange[]): Promise<number> {
    const { name, plasma } = siteOf(services, domain);
    const large = changes.find((entry) => entry.op === "set" && entry.value.length > plasma.max_value_bytes);
    if (large)
      throw new UsageError(
        `the value of ${large.key} is over ${plasma.max_value_bytes} bytes (plasma.max_value_bytes)`,
      );
    const outcome = await stores.call<number | string>((server) =>
      server.changeNamed(name, store, changes, plasma.quota_bytes),
    );
    return typeof outcome === "string" ? refuse(outcome) : outcome;
  }

  return {
    kvKeys({ domain, store, pattern }) {
      const { name } = siteOf(services, domain);
      return stores.call((server) => server.namedKeys(name, store, pattern)).catch(refuse);
    },

    async kvEntry({ domain, store, key }) {
      const { name } = siteOf(services, domain);
      const entry = await stores
        .call<NamedEntry | undefined>((server) => server.namedEntry(name, store, key))
        .catch(refuse);
      if (!entry) throw new NotFoundError(`the store ${store} has no key ${key} on ${name}`);
      return { kind: entry.kind, base64: Buffer.from(entry.value).toString("base64"), members: entry.members };
    },

    async kvWrite({ domain, store }, upload) {
      const changes = changesOf(parseContent(await upload(MAX_CONTENT_BYTES, "the content")));
      if (changes.length > MAX_CONTENT_ENTRIES)
        throw new UsageError(`one write takes at most ${MAX_CONTENT_ENTRIES} entries; send several`);
      await change(domain, store, changes);
      return { written: changes.length };
    },

    async kvDelete({ domain, store, key }) {
      while ((await change(domain, store, [{ op: "delete", key }])) >= REMOVAL_BATCH);
      return {};
    },
  };
}
