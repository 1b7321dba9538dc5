/** Writes the JSON Schema that editors use for node.yaml. */
import { writeFileSync } from "node:fs";
import { toJsonSchema } from "@valibot/to-json-schema";
import { configSchema } from "../src/config/schema.ts";

export function generateSchema(): object {
  // Checks that are code, such as the form of a URL, are left to `edged check`.
  const schema = toJsonSchema(configSchema, { typeMode: "input", ignoreActions: ["check"] });
  return { ...schema, title: "edged node.yaml" };
}

if (import.meta.main) {
  writeFileSync(
    new URL("../config/node.schema.json", import.meta.url),
    `${JSON.stringify(generateSchema(), null, 2)}\n`,
  );
}
