/** Describes the admin API from the table that defines it. */
import { toJsonSchema } from "@valibot/to-json-schema";
import type * as v from "valibot";
import { VERSION } from "../src/base/version.ts";
import { API, type Endpoint, type Operation, routeOf } from "../src/node/admin/api.ts";

function schemaOf(schema: v.GenericSchema): ReturnType<typeof toJsonSchema> {
  const { $schema: _dialect, ...converted } = toJsonSchema(schema, { target: "draft-2020-12", typeMode: "input" });
  return converted;
}

function describe(name: Operation): object {
  const { summary, input, output, upload, media }: Endpoint = API[name];
  const { inBody } = routeOf(name);
  const { properties = {}, required = [] } = schemaOf(input);
  const parameters = Object.entries(properties).map(([key, schema]) => ({
    name: key,
    in: "query",
    required: required.includes(key),
    schema,
  }));
  const body = upload ? { "application/octet-stream": {} } : { "application/json": { schema: schemaOf(input) } };
  const content = output ? { "application/json": { schema: schemaOf(output) } } : { [String(media)]: {} };
  return {
    operationId: name,
    summary,
    ...(!inBody && parameters.length > 0 && { parameters }),
    ...((inBody || upload) && { requestBody: { required: upload ?? required.length > 0, content: body } }),
    responses: { 200: { description: "Success", content }, default: { $ref: "#/components/responses/Failure" } },
  };
}

function unauthenticated(summary: string): object {
  return {
    get: { summary, security: [], responses: { 200: { description: "Success", content: { "text/plain": {} } } } },
  };
}

export function generateOpenApi(): object {
  const paths: Record<string, object> = {
    "/healthz": unauthenticated("200 while the node serves, and 503 while it starts or drains"),
    "/metrics": unauthenticated("Metrics in the Prometheus text format"),
  };
  for (const name of Object.keys(API) as Operation[]) {
    const { method, path } = routeOf(name);
    paths[path] = { ...paths[path], [method.toLowerCase()]: describe(name) };
  }
  const failure = { type: "object", properties: { error: { type: "string" } }, required: ["error"] };
  return {
    openapi: "3.1.0",
    info: { title: "edged admin API", version: VERSION },
    security: [{ token: [] }],
    paths,
    components: {
      securitySchemes: { token: { type: "http", scheme: "bearer", description: "admin.token in the data directory" } },
      responses: {
        Failure: {
          description:
            "400 bad input, 401 a wrong token, 403 another origin, 404 not found, 409 refused, 413 too large",
          content: { "application/json": { schema: failure } },
        },
      },
    },
  };
}
