import { parse } from "node:path";

/** The name that a flare gets from its module's file. */
export function flareNameOf(modulePath: string): string {
  return (
    parse(modulePath)
      .name.replace(/[^\w.-]/g, "-")
      .slice(0, 253) || "flare"
  );
}
