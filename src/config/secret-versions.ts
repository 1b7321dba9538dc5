/** A site's secrets are one map. A dated version is under `name@seconds`, and the undated one is in effect from 0. */

export function versionName(name: string, effectiveAt: number | undefined): string {
  return effectiveAt ? `${name}@${effectiveAt}` : name;
}

export function parseVersionName(text: string): { name: string; effectiveAt: number } {
  const [name = "", seconds = 0] = text.split("@");
  return { name, effectiveAt: Number(seconds) };
}

/** Of each map, made when it is first read: the versions by name, newest first. */
const indices = new WeakMap<object, Map<string, { effectiveAt: number; value: Uint8Array }[]>>();

/** The newest version that is in effect at a time, or now. */
export function secretAt(
  secrets: ReadonlyMap<string, Uint8Array>,
  name: string,
  atSeconds: number = Date.now() / 1000,
): Uint8Array | undefined {
  if (!indices.has(secrets)) {
    const versions = Array.from(secrets, ([text, value]) => ({ ...parseVersionName(text), value }));
    indices.set(
      secrets,
      Map.groupBy(
        versions.sort((a, b) => b.effectiveAt - a.effectiveAt),
        (version) => version.name,
      ),
    );
  }
  return indices
    .get(secrets)
    ?.get(name)
    ?.find(({ effectiveAt }) => effectiveAt <= atSeconds)?.value;
}

/** The versions that are in effect now, under their plain names. */
export function secretsNow(secrets: ReadonlyMap<string, Uint8Array>): Map<string, Uint8Array> {
  return new Map(
    secrets.keys().flatMap((text) => {
      const { name } = parseVersionName(text);
      const value = secretAt(secrets, name);
      return value ? [[name, value] as const] : [];
    }),
  );
}

/** Infinity if no version is yet to take effect. */
export function msUntilNextVersion(sites: Iterable<ReadonlyMap<string, Uint8Array>>): number {
  const waits = [...sites].flatMap((secrets) =>
    Array.from(secrets.keys(), (text) => 1000 * parseVersionName(text).effectiveAt - Date.now()),
  );
  return waits.reduce((soonest, ms) => (ms > 0 ? Math.min(soonest, ms) : soonest), Number.POSITIVE_INFINITY);
}
