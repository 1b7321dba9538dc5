import { Buffer } from "node:buffer";
import * as v from "valibot";
import { OperatorError } from "../../base/errors.ts";
import { CATALOG_SITE } from "../../stores/keys.ts";
import type { StoreService } from "../../stores/service.ts";
import { type Catalog, type Deployment, deploymentSchema, type SealedSecret, secretSchema } from "./records.ts";

const MAX_RECORD_BYTES = 1024 * 1024;
const MAX_RECORDS = 10_000;

/** Skips records that it cannot read, such as kinds that a later release has added. */
export async function readCatalog(stores: StoreService): Promise<Catalog> {
  const catalog: Catalog = { deployments: new Map(), secrets: new Map() };
  const range = { store: "plasma", site: CATALOG_SITE, prefix: "", limit: 500, valueBytes: MAX_RECORD_BYTES } as const;
  for (let from: string | undefined = ""; from !== undefined; ) {
    const start: string = from;
    const { entries, next } = await stores.call((server) => server.page({ ...range, from: start }));
    for (const { key, value } of entries) {
      const text = typeof value === "bigint" ? "" : Buffer.from(value).toString();
      if (key.startsWith("flare:")) addIfValid(catalog.deployments, key, deploymentSchema, text);
      if (key.startsWith("secret:")) addIfValid(catalog.secrets, key, secretSchema, text);
    }
    from = next;
  }
  return catalog;
}

function addIfValid<T>(records: Map<string, T>, key: string, schema: v.GenericSchema<unknown, T>, text: string): void {
  const result = v.safeParse(v.pipe(v.string(), v.parseJson(), schema), text);
  if (result.success) records.set(key, result.output);
}

/** Null deletes. */
export async function writeRecord(
  stores: StoreService,
  { deployments, secrets }: Catalog,
  key: string,
  record: Deployment | SealedSecret | null,
): Promise<void> {
  const assign = record && new TextEncoder().encode(JSON.stringify(record));
  if (assign && assign.length > MAX_RECORD_BYTES)
    throw new OperatorError("the settings are too large; shorten env or the routes");
  if (assign && !deployments.has(key) && !secrets.has(key) && deployments.size + secrets.size >= MAX_RECORDS) {
    throw new OperatorError(`the fleet has ${MAX_RECORDS} deployed flares and secrets; remove some`);
  }
  await stores.call((server) =>
    server.write({ site: CATALOG_SITE, spark: [], plasma: [[key, { assign, add: undefined }]], idLease: 0 }),
  );
}
