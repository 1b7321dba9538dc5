/** Reads scenario files: edged's own YAML, and FastEdge's fixtures as its tools write them. */
import { existsSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import * as v from "valibot";
import { BUILT_IN_ORIGIN } from "../../base/http/mock-routing.ts";
import { storeName } from "../../config/fields.ts";
import { readTextFile } from "../../config/files.ts";
import { Problems } from "../../config/problems.ts";
import { parseYaml } from "../../config/yaml.ts";
import { DOTENV_FILES, readDotenv } from "./dotenv.ts";
import {
  headers,
  MAX_SCENARIO_BYTES,
  method,
  path as requestPath,
  type Scenario,
  type Setup,
  scenarioSchema,
  setupSchema,
  status,
  texts,
} from "./scenario.ts";

/** Lenient, since FastEdge's own fixtures have keys that its schema lacks. */
const fixtureSchema = v.object({
  description: v.optional(v.string()),
  appType: v.optional(v.picklist(["proxy-wasm", "http-wasm"]), "proxy-wasm"),
  wasm: v.optional(v.object({ path: v.string() })),
  request: v.object({
    method,
    url: v.optional(v.string()),
    path: v.optional(requestPath),
    headers,
    body: v.optional(v.string()),
  }),
  httpPort: v.optional(
    v.pipe(
      v.number(),
      v.check((port) => Number.isInteger(port) && port >= 1024 && port <= 65_535, "must be a port from 1024 to 65535"),
    ),
  ),
  properties: v.optional(v.record(v.string(), v.unknown()), {}),
  dotenv: v.optional(v.object({ enabled: v.optional(v.boolean()), path: v.optional(v.string()) }), {}),
});

/** Strict within `expected`, where a mistyped key would be a check that never runs. */
const liveSchema = v.object({
  expected: v.strictObject({
    status: v.optional(status),
    headers: v.optional(v.record(v.string(), texts)),
    contentType: v.optional(v.string()),
    body: v.optional(v.string()),
    bodyContains: v.optional(texts),
    logs: v.optional(texts),
  }),
});

/** JSON is read as the YAML that it also is, which gives each mistake a line. */
async function readAs<Schema extends v.GenericSchema>(
  schema: Schema,
  path: string,
): Promise<[v.InferOutput<Schema>, Problems]> {
  const file = parseYaml(await readTextFile(path, MAX_SCENARIO_BYTES), path);
  const problems = Problems.in(file);
  return [problems.validate(schema, file.value), problems];
}

export async function readSetup(path: string | undefined): Promise<Setup> {
  return path === undefined ? v.parse(setupSchema, {}) : (await readAs(setupSchema, path))[0];
}

export async function readScenario(path: string): Promise<Scenario> {
  if (path.endsWith(".json")) return readFixture(path);
  const [scenario, { place }] = await readAs(scenarioSchema, path);
  const located = (file: string | undefined): string | undefined =>
    file === undefined || file.includes("://") ? file : resolve(dirname(path), file);
  return { ...scenario, module: located(scenario.module), config: located(scenario.config), place, sources: [path] };
}

/** `<workspace>` is the nearest folder above the fixture that has the file. */
function locateModule(written: string, folder: string): string {
  const [, rest] = /^<workspace>(.*)/s.exec(written) ?? [];
  if (rest === undefined) return resolve(folder, written);
  for (let above = folder; above !== dirname(above); above = dirname(above)) {
    if (existsSync(join(above, rest))) return join(above, rest);
  }
  return join(folder, rest);
}

async function readFixture(path: string): Promise<Scenario> {
  const [fixture, problems] = await readAs(fixtureSchema, path);
  const folder = resolve(dirname(path));
  const { request } = fixture;
  const isFilter = fixture.appType === "proxy-wasm";
  if (!isFilter && request.path === undefined) problems.fail(["request", "path"], "is required for an http-wasm app");
  const url = isFilter ? URL.parse(request.url === "built-in" ? BUILT_IN_ORIGIN : (request.url ?? "")) : undefined;
  if (isFilter && !/^https?:$/.test(url?.protocol ?? ""))
    problems.fail(["request", "url"], 'must be an http:// or https:// URL, or "built-in"');

  const livePath = path.replace(/(\.test)?\.json$/, ".live.json");
  const { contentType, bodyContains, ...expected } = existsSync(livePath)
    ? (await readAs(liveSchema, livePath))[0].expected
    : {};
  const dotenvFolder = fixture.dotenv.enabled ? resolve(folder, fixture.dotenv.path ?? ".") : undefined;
  if (dotenvFolder !== undefined && !existsSync(dotenvFolder))
    problems.fail(["dotenv", "path"], `there is no folder ${dotenvFolder}`);
  const dotenv = await readDotenv(dotenvFolder);
  const inDotenv = new Problems((at) => `the dotenv files in ${dotenvFolder}: ${at.join(".")}`);
  const stores = ["default", ...inDotenv.validate(v.array(storeName), Object.keys(dotenv.kv_stores))];

  const given = { ...(url && { host: [url.host], "x-forwarded-proto": [url.protocol.slice(0, -1)] }) };
  const lowered = Object.entries({ ...inDotenv.validate(headers, dotenv.req_headers), ...request.headers }).map(
    ([name, values]) => [name.toLowerCase(), values],
  );
  const properties = Object.entries(fixture.properties).map(([name, value]) => [
    name,
    typeof value === "string" ? value : JSON.stringify(value),
  ]);
  return {
    ...v.parse(setupSchema, { kv: Object.fromEntries(stores.map((name) => [name, {}])) }),
    name: fixture.description,
    module: fixture.wasm && locateModule(fixture.wasm.path, folder),
    origin: url?.origin,
    settings: {},
    env: dotenv.variables,
    secrets: Object.fromEntries(Object.entries(dotenv.secrets).filter(([, value]) => value !== "")),
    steps: [
      {
        request: {
          ...request,
          path: url ? url.pathname + url.search : (request.path as string),
          headers: { ...given, ...Object.fromEntries(lowered) },
          body: request.body || undefined,
        },
        expect: { ...expected, content_type: contentType, body_contains: bodyContains },
      },
    ],
    fixture: {
      properties: Object.fromEntries(properties),
      port: fixture.httpPort,
      responseHeaders: inDotenv.validate(headers, dotenv.rsp_headers),
    },
    place: problems.place,
    sources: [path, livePath, ...DOTENV_FILES.map((name) => join(dotenvFolder ?? folder, name))],
  };
}
