import { expect, test } from "bun:test";
import { globSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import committedSchema from "../../config/node.schema.json";
import { generateOpenApi } from "../../scripts/openapi.ts";
import { generateSchema } from "../../scripts/schema.ts";
import { ROOT } from "../support/node.ts";
import { FLARON_IMPORTS } from "../support/wasm.ts";

const read = (path) => readFileSync(join(ROOT, path), "utf8");

/** An area may import only from those in an earlier row. */
const AREAS = [["base"], ["config"], ["stores"], ["guests"], ["gateway", "fleet"], ["node"], ["cli"]];

/** Within an area, a folder may import only from those before it. The area's own files are `.`. */
const FOLDERS = {
  base: [".", "platform", "threads", "telemetry", "http"],
  guests: ["wasm", "sandbox", "capabilities", "abi", "modules", "sources", "workers", "flares", "filters"],
  gateway: ["routing", "server", "origins", "policies", "flares", "statistics", ".", "threads"],
  fleet: ["cluster", "catalog"],
  node: ["serving", "admin", "."],
};

function mayImport(file, target) {
  const placeOf = (path) => {
    const [, area, ...rest] = path.split("/");
    const folder = FOLDERS[area]?.indexOf(rest.length > 1 ? rest[0] : ".") ?? 0;
    return { area, row: AREAS.findIndex((row) => row.includes(area)), folder };
  };
  const [from, to] = [placeOf(file), placeOf(target)];
  if (from.row < 0 || from.folder < 0) return false;
  return from.area === to.area ? to.folder <= from.folder : to.row < from.row;
}

test("imports point one way", () => {
  const files = globSync("src/*/**/*.ts", { cwd: ROOT });
  const faults = files.flatMap((file) =>
    Array.from(read(file).matchAll(/(?:from |import\()"(\.[^"]+)"/g), ([, target]) => join(dirname(file), target))
      .filter((target) => target.startsWith("src/") && !mayImport(file, target))
      .map((target) => `${file} imports ${target}`),
  );
  expect(files.length).toBeGreaterThan(AREAS.length);
  expect(faults).toEqual([]);
});

test("no file imports itself, however indirectly, not even for a type", () => {
  const importsOf = (file) =>
    Array.from(read(file).matchAll(/^(?:import|export) [^;]*? from "(\.[^"]+\.ts)"/gm), ([, target]) =>
      join(dirname(file), target),
    );
  const [cleared, cycles] = [new Set(), []];
  const visit = (file, trail) => {
    if (trail.includes(file)) cycles.push([...trail.slice(trail.indexOf(file)), file].join(" > "));
    else if (!cleared.has(file)) for (const target of importsOf(file)) visit(target, [...trail, file]);
    cleared.add(file);
  };
  for (const file of globSync("src/**/*.ts", { cwd: ROOT })) visit(file, []);
  expect([cycles, importsOf("src/main.ts").length > 0]).toEqual([[], true]);
});

test('the committed JSON Schema and OpenAPI description are current ("npm run schema" writes them)', () => {
  expect(JSON.parse(read("config/openapi.json"))).toEqual(generateOpenApi());
  expect(committedSchema).toEqual(generateSchema());
});

test("the manual names every configuration key and every import", () => {
  const keysOf = ({ properties = {}, items, additionalProperties }) => [
    ...Object.keys(properties),
    ...[...Object.values(properties), items, additionalProperties].filter(Boolean).flatMap(keysOf),
  ];
  const missing = (names, page) => names.filter((name) => !new RegExp(`[\`.]${name}[\`.(]`).test(read(page)));
  expect(missing(missing(keysOf(committedSchema), "docs/configuration.md"), "docs/limits.md")).toEqual([]);
  expect(missing(Object.keys(FLARON_IMPORTS), "docs/abi.md")).toEqual([]);
});
