import { Buffer } from "node:buffer";
import { NotFoundError, OperatorError, UsageError } from "../../../base/errors.ts";
import { canonicalDomain, type SiteConfig } from "../../../config/load.ts";
import { blankSite } from "../../../fleet/catalog/sites.ts";
import type { StoredValue } from "../../../stores/browser.ts";
import { isGuestKey, type StoreName } from "../../../stores/keys.ts";
import { readableBytes } from "../../../stores/plasma-record.ts";
import type { WriteGroup } from "../../../stores/protocol.ts";
import type { Entry } from "../reports.ts";
import { type AdminServices, type Handlers, isoTime } from "../services.ts";

const MAX_PAGE = 1000;
const PREVIEW_BYTES = 256;

function entryOf({ key, value, expiresAt }: StoredValue, bytes: number = readableBytes(value).length): Entry {
  return {
    key,
    bytes,
    counter: typeof value === "bigint" ? String(value) : null,
    base64: Buffer.from(readableBytes(value)).toString("base64"),
    expires: expiresAt === 0 ? null : isoTime(expiresAt),
  };
}

function checkKey(key: string): void {
  if (isGuestKey(key)) return;
  throw new UsageError("a key is 1 to 256 letters, digits or : . _ - and does not start with __flaron: or __sys:");
}

export function siteOf({ deployments, plan }: AdminServices, domain: string): SiteConfig {
  const name = deployments.editor.siteName(canonicalDomain(domain));
  return plan().config.sites.find((site) => site.name === name) ?? blankSite(name);
}

export function storeHandlers(services: AdminServices): Handlers<"keys" | "getValue" | "setValue" | "deleteValue"> {
  const { stores } = services;

  async function write(
    store: StoreName,
    site: string,
    key: string,
    value: Uint8Array | null,
    expiresAt = 0,
  ): Promise<object> {
    const group: WriteGroup = { site, spark: [], plasma: [], idLease: 0 };
    if (store === "spark") group.spark.push([key, value && { value, expiresAt }]);
    else group.plasma.push([key, { assign: value, add: undefined }]);
    await stores.call((server) => server.write(group));
    return {};
  }

  return {
    async keys({ store, domain, prefix, from, limit }) {
      const site = siteOf(services, domain);
      const range = {
        store,
        site: site.name,
        prefix,
        from,
        limit: Math.min(Number(limit) || 1, MAX_PAGE),
        valueBytes: PREVIEW_BYTES,
      };
      const { entries, next } = await stores.call((server) => server.page(range));
      const [used_bytes = 0] = await stores.call((server) => server.usage(store, [site.name]));
      const listed = entries.map((entry) => entryOf(entry, entry.bytes));
      return { entries: listed, next: next ?? null, used_bytes, quota_bytes: site[store].quota_bytes };
    },

    async getValue({ store, domain, key }) {
      checkKey(key);
      const { name } = siteOf(services, domain);
      const found = await stores.call<StoredValue | undefined>((server) => server.get(store, name, key));
      if (!found) throw new NotFoundError(`${store} has no key ${key} on ${name}`);
      return entryOf(found);
    },

    async setValue({ store, domain, key, ttl }, upload) {
      checkKey(key);
      if (store === "plasma" && Number(ttl) > 0) throw new UsageError("only spark keys can have a TTL");
      const site = siteOf(services, domain);
      const value = await upload(site[store].max_value_bytes, `the value (${store}.max_value_bytes)`);
      const fits = await stores.call<boolean>((server) =>
        server.fits(store, site.name, key, value.length, site[store].quota_bytes),
      );
      if (!fits) throw new OperatorError(`the site has reached ${store}.quota_bytes; delete some keys, or raise it`);
      return write(store, site.name, key, value, Number(ttl) && Date.now() + Number(ttl) * 1000);
    },

    deleteValue({ store, domain, key }) {
      checkKey(key);
      return write(store, siteOf(services, domain).name, key, null);
    },
  };
}
