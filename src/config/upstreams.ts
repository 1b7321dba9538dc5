/** The first of `names` that `upstreams` has. */
export function upstreamNamed(upstreams: Record<string, string>, ...names: string[]): URL | undefined {
  const name = names.find((candidate) => Object.hasOwn(upstreams, candidate));
  return name === undefined ? undefined : new URL(upstreams[name] as string);
}
