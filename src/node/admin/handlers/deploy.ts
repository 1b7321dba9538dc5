import { NotFoundError, UsageError } from "../../../base/errors.ts";
import { canonicalDomain } from "../../../config/load.ts";
import { parseVersionName, versionName } from "../../../config/secret-versions.ts";
import { MAX_SECRET_BYTES, warningAbout } from "../../../config/secrets.ts";
import type { Edit } from "../../../fleet/catalog/editor.ts";
import type { Deployment, SealedSecret } from "../../../fleet/catalog/records.ts";
import { configuredSite, siteNameOf } from "../../../fleet/catalog/sites.ts";
import { checkModule, MAX_MODULE_BYTES } from "../../../guests/modules/module.ts";
import type { Change } from "../reports.ts";
import { type AdminServices, type Handlers, isoTime } from "../services.ts";
import { flaresOf } from "./status.ts";

type DeployOperation = "uploadModule" | "flares" | "deploy" | "rollback" | "undeploy" | "rollout";

export function deployHandlers(services: AdminServices): Handlers<DeployOperation> {
  const { deployments, cluster, about } = services;
  const { modules } = deployments.services;
  const changeOf = ({ key, record: { name, domain, current, revision } }: Edit<Deployment>): Change => ({
    ...{ name, domain, version: current, key, revision },
    notes: deployments.notesOn(key),
  });

  return {
    async uploadModule(_, upload) {
      const bytes = await upload(MAX_MODULE_BYTES, "the module");
      const { abi, needs } = await checkModule(bytes, "the module", deployments.base.modules.components);
      return { sha256: await modules.add(bytes), abi, needs: [...needs] };
    },

    flares: () => flaresOf(services),

    async deploy({ domain, name, ...version }) {
      const target = { domain: canonicalDomain(domain), name };
      const loaded = await deployments.load(target, version);
      if (!loaded) throw new NotFoundError("no module with that SHA-256 has been uploaded");
      await deployments.tryOut(target.domain, name, loaded);
      const before = new Map(
        Array.from(deployments.catalog.deployments.keys(), (key) => [key, deployments.notesOn(key)]),
      );
      const edit = await deployments.edit((editor) =>
        editor.deploy(target, { ...version, bytes: loaded.module.fileBytes, by: about.name }),
      );
      const displaced = [...before].flatMap(([key, notes]) => {
        const isNew = key !== edit.key && deployments.notesOn(key).some((note) => !notes.includes(note));
        return isNew ? [`it takes a route from ${deployments.catalog.deployments.get(key)?.name}`] : [];
      });
      const change = changeOf(edit);
      return { ...change, notes: [...change.notes, ...displaced] };
    },

    rollback: async ({ name, domain, version }) =>
      changeOf(await deployments.edit((editor) => editor.rollBack(name, domain && canonicalDomain(domain), version))),

    async undeploy({ name, domain }) {
      const { key, removed } = await deployments.edit((editor) => {
        const found = editor.deployment(name, domain && canonicalDomain(domain));
        return { key: found.key, record: null, removed: found.record };
      });
      // Members that were apart may each have deployed the name, through different domains of one site.
      for (const twin of deployments.editor.namesakesOf(removed))
        await deployments.edit(() => ({ key: twin, record: null }));
      return { name, domain: removed.domain, version: null, key, revision: "", notes: [] };
    },

    async rollout({ key, revision }) {
      const reports = (await cluster?.call((host) => host.rollout(key))) ?? [
        { member: about.name, state: "alive", ...(await deployments.serving(key)) },
      ];
      const own = (await deployments.serving(key)).site;
      const replaced = (deployments.catalog.deployments.get(key)?.revision ?? "") !== revision;
      const split = (site: string): string[] =>
        site && own && site !== own
          ? [
              `its site is named ${site} and not ${own}, so their plasma is not shared; give it one name in each node.yaml`,
            ]
          : [];
      return reports.map(({ member, state, notes, site, ...report }) => ({
        member,
        state,
        notes: [...notes, ...split(site)],
        serving: report.revision === revision,
        replaced,
      }));
    },
  };
}

export function secretHandlers({ deployments }: AdminServices): Handlers<"secrets" | "setSecret" | "deleteSecret"> {
  const inFile = (domain: string): string[] =>
    Object.keys(configuredSite(deployments.base.config.sites, domain)?.secrets ?? {});
  function deployedTo(domain: string): SealedSecret[] {
    const site = deployments.editor.siteName(domain);
    return [...deployments.catalog.secrets.values()].filter(
      (secret) => siteNameOf(deployments.base.config.sites, secret.domain) === site,
    );
  }

  return {
    secrets(input) {
      const domain = canonicalDomain(input.domain);
      const deployed = deployedTo(domain);
      return [
        ...inFile(domain).map((name) => ({ name, source: "file" as const, changed: null })),
        ...deployed.map(({ name, changed }) => ({ name, source: "deployed" as const, changed: isoTime(changed) })),
      ].sort((a, b) => a.name.localeCompare(b.name));
    },

    async setSecret(input, upload) {
      const target = {
        domain: canonicalDomain(input.domain),
        name: versionName(input.name, Number(input.effective_at)),
      };
      const value = await upload(MAX_SECRET_BYTES, "the secret");
      if (value.length === 0) throw new UsageError("the secret is empty");
      await deployments.edit((editor) => editor.setSecret(target, value, deployments.services.keyring));
      const isShadowed = inFile(target.domain).includes(input.name);
      const shadowing = isShadowed ? `node.yaml has a secret named ${input.name} on this site, and wins` : undefined;
      return { notes: [shadowing, warningAbout(value)].filter((note) => note !== undefined) };
    },

    async deleteSecret({ name, effective_at, ...input }) {
      const domain = canonicalDomain(input.domain);
      // One for each record, of which a version has several if members that were apart set it through different domains.
      const versions = deployedTo(domain)
        .map((secret) => secret.name)
        .filter((text) => parseVersionName(text).name === name);
      const named = versionName(name, Number(effective_at));
      const chosen = versions.filter((text) => effective_at === undefined || text === named);
      for (const version of chosen.length > 0 ? chosen : [named])
        await deployments.edit((editor) => editor.deleteSecret({ domain, name: version }));
      return {};
    },
  };
}
