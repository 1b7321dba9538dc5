import { writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import schema from "../../config/node.schema.json" with { type: "json" };
import template from "../../config/node.yaml" with { type: "text" };
import { codeOf, OperatorError, systemReason } from "../base/errors.ts";
import { tell } from "./terminal.ts";

export async function init({ config }: { config: string }): Promise<void> {
  try {
    await writeFile(config, template, { flag: "wx" });
    await writeFile(join(dirname(config), "node.schema.json"), `${JSON.stringify(schema, null, 2)}\n`);
  } catch (error) {
    if (codeOf(error) === "EEXIST")
      throw new OperatorError(`${config} exists; move it away, or name another with --config`);
    throw new OperatorError(`cannot write ${config}: ${systemReason(error)}`);
  }
  await tell(`Wrote ${config} and node.schema.json. Edit the first, then run "edged check" and "edged run".`);
}
