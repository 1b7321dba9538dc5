import { mirror, serveHttp } from "./http.ts";

/** One node with a site for each entry of `sites`, named `<key>.test`. An entry is a site, or its one filter. */
export async function policyNode(bench, sites, { config = {}, files = {}, origin = mirror } = {}) {
  const { url } = await serveHttp(origin);
  const list = Object.entries(sites).map(([name, site]) => ({
    domains: [`${name}.test`],
    origin: url,
    ...(site.use ? { filters: [site] } : site),
  }));
  const node = await bench.start({ ...config, sites: list }, files);
  const ask = (site, path, headers = {}, options = {}) =>
    node.request(path, { headers: { host: `${site}.test`, ...headers }, ...options });
  return { node, ask, sites: list };
}

export const outcome = ({ status, text }) => [status, text];

/** The consumer that the origin saw, or the status of a refusal. */
export const consumerOf = (response) =>
  response.status === 200 ? (response.json().headers["x-mse-consumer"] ?? "nobody") : response.status;
