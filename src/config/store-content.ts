/** The content of a named store, as `edged kv import`, the admin API and scenarios give it. */
import { Buffer } from "node:buffer";
import * as v from "valibot";

/** Of a key, a member, an item or a pattern. */
export const MAX_NAME_BYTES = 1024;
/** One write is one commit. */
export const MAX_CONTENT_ENTRIES = 10_000;
export const MAX_CONTENT_BYTES = 16 * 1024 * 1024;

const name = v.pipe(
  v.string(),
  v.check(
    (text) => Buffer.byteLength(text) <= MAX_NAME_BYTES && text.isWellFormed(),
    `must be text of at most ${MAX_NAME_BYTES} bytes`,
  ),
);

function byKey<Value extends v.GenericSchema>(value: Value) {
  return v.optional(v.record(name, value), {});
}

export const storeContent = v.strictObject({
  values: byKey(v.string()),
  base64: byKey(v.pipe(v.string(), v.base64("must be base64"))),
  sorted_sets: byKey(v.record(name, v.pipe(v.number(), v.finite("must be a finite number")))),
  filters: byKey(v.array(name)),
});

export type StoreContent = v.InferOutput<typeof storeContent>;

/** The same content in pieces that each fit one write. */
export function* inBatches({ values, base64, sorted_sets, filters }: StoreContent): Generator<StoreContent> {
  const empty = (): StoreContent => ({ values: {}, base64: {}, sorted_sets: {}, filters: {} });
  const entries: [bytes: number, add: (batch: StoreContent) => unknown][] = [];
  for (const [kind, table] of [
    ["values", values],
    ["base64", base64],
  ] as const) {
    for (const [key, value] of Object.entries(table))
      entries.push([key.length + value.length, (batch) => Object.assign(batch[kind], { [key]: value })]);
  }
  for (const [key, members] of Object.entries(sorted_sets)) {
    for (const [member, score] of Object.entries(members)) {
      entries.push([
        key.length + member.length,
        ({ sorted_sets: sets }) =>
          Object.assign(sets, {
            [key]: Object.assign(Object.hasOwn(sets, key) ? (sets[key] as object) : {}, { [member]: score }),
          }),
      ]);
    }
  }
  for (const [key, items] of Object.entries(filters)) {
    for (const item of items)
      entries.push([
        key.length + item.length,
        (batch) =>
          Object.hasOwn(batch.filters, key)
            ? batch.filters[key]?.push(item)
            : Object.assign(batch.filters, { [key]: [item] }),
      ]);
  }
  let [batch, count, size] = [empty(), 0, 0];
  for (const [bytes, add] of entries) {
    // JSON may take six bytes for a character.
    if (count > 0 && (count === MAX_CONTENT_ENTRIES / 5 || 8 * (size + bytes) > MAX_CONTENT_BYTES)) {
      yield batch;
      [batch, count, size] = [empty(), 0, 0];
    }
    add(batch);
    [count, size] = [count + 1, size + bytes];
  }
  if (count > 0) yield batch;
}
