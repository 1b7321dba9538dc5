/** Writes the JSON Schema that editors use for node.yaml, and the OpenAPI description. */
import { writeFileSync } from "node:fs";
import { toJsonSchema } from "@valibot/to-json-schema";
import { configSchema } from "../src/config/schema.ts";
import { generateOpenApi } from "./openapi.ts";

export function generateSchema(): object {
  // Checks that are code, such as the form of a URL, are left to `edged check`.
  const schema = toJsonSchema(configSchema, { typeMode: "input", ignoreActions: ["check"] });
  return { ...schema, title: "edged node.yaml" };
}

if (import.meta.main) {
  for (const [name, content] of Object.entries({
    "node.schema.json": generateSchema(),
    "openapi.json": generateOpenApi(),
  })) {
    writeFileSync(new URL(`../config/${name}`, import.meta.url), `${JSON.stringify(content, null, 2)}\n`);
  }
}
