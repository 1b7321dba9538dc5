import type { JSX } from "preact";
import type { NodeStatus } from "../../src/node/admin/api.ts";
import type { Change, FlareStatus } from "../../src/node/admin/reports.ts";
import { call } from "../client.ts";
import { Field, FormDialog, textOf } from "../parts.tsx";

const GRANTS = {
  writes_spark_kv: "Writes spark",
  writes_plasma_kv: "Writes plasma",
  requires_body: "Reads the request body",
  requires_raw_auth: "Sees credentials",
};
const LISTS = {
  allowed_secrets: "Secrets that it may use",
  allowed_fetch_urls: "URLs that it may fetch (empty: any public one)",
};

interface Props {
  sites: NodeStatus["sites"];
  /** The flare that this is a new version of. */
  flare: FlareStatus | undefined;
  onDeployed(change: Change): void;
  onClose(): void;
}

export function DeployDialog({ sites, flare, onDeployed, onClose }: Props): JSX.Element {
  const current = flare?.versions.find(({ number }) => number === flare.version) ?? flare?.versions.at(-1);
  const joined = (list: unknown): string => (Array.isArray(list) ? list.join(" ") : "");

  async function deploy(form: FormData): Promise<void> {
    const file = form.get("module") as File;
    const listOf = (name: string): string[] =>
      textOf(form, name)
        .split(/[\s,]+/)
        .filter(Boolean);
    // What the form does not show, such as limits, is kept from the version before.
    const settings = { ...current?.settings };
    for (const key of Object.keys(GRANTS)) settings[key] = form.has(key) || undefined;
    for (const key of Object.keys(LISTS)) {
      if (textOf(form, key) !== joined(settings[key])) settings[key] = listOf(key).length > 0 ? listOf(key) : undefined;
    }
    const { sha256 } = await call("uploadModule", {}, file);
    const name = textOf(form, "name") || file.name.replace(/\.wasm$/, "").replace(/[^\w.-]/g, "-");
    onDeployed(
      await call("deploy", {
        domain: textOf(form, "domain"),
        name,
        sha256,
        routes: listOf("routes"),
        origin: current?.origin,
        settings,
      }),
    );
  }

  return (
    <FormDialog
      title={flare ? `New version of ${flare.name}` : "Deploy a flare"}
      verb="Deploy"
      onSubmit={deploy}
      onClose={onClose}
    >
      <Field label="Module">
        <input name="module" type="file" accept=".wasm" required />
      </Field>
      <div class="pair">
        <Field label="Domain">
          <input
            name="domain"
            list="domains"
            defaultValue={flare?.domain}
            readOnly={Boolean(flare)}
            placeholder="shop.example"
            required
          />
        </Field>
        <Field label="Name">
          <input name="name" defaultValue={flare?.name} readOnly={Boolean(flare)} placeholder="that of the file" />
        </Field>
      </div>
      <datalist id="domains">
        {sites
          .flatMap(({ domains }) => domains)
          .map((domain) => (
            <option key={domain} value={domain} />
          ))}
      </datalist>
      <Field label="Routes">
        <input name="routes" defaultValue={current?.routes.join(" ") ?? "/*"} required />
      </Field>
      <div class="pair">
        {Object.entries(GRANTS).map(([key, label]) => (
          <label key={key} class="check">
            <input type="checkbox" name={key} defaultChecked={current?.settings[key] === true} /> {label}
          </label>
        ))}
      </div>
      {Object.entries(LISTS).map(([key, label]) => (
        <Field key={key} label={label}>
          <input name={key} defaultValue={joined(current?.settings[key])} />
        </Field>
      ))}
    </FormDialog>
  );
}
