import { Option } from "commander";
import schema from "../../config/node.schema.json" with { type: "json" };
import { UsageError } from "../base/errors.ts";

interface Property {
  type?: string;
  description?: string;
  items?: { description?: string };
}

const {
  module: _module,
  sha256: _sha256,
  limits,
  ...keys
} = schema.properties.sites.items.properties.flares.additionalProperties.properties;
const KEYS: [string, Property][] = Object.entries(keys);
const LIMITS: [string, Property][] = Object.entries(limits.properties);

function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

function optionFor([key, { type, description, items }]: [string, Property]): Option {
  const flag = `--${key.replaceAll("_", "-")}`;
  const help = (description ?? items?.description ?? "")
    .replace(/^.(?![A-Z])/, (first) => first.toLowerCase())
    .replace(/\.$/, "");
  if (type === "boolean") return new Option(flag, help);
  if (type === "integer") return new Option(`${flag} <n>`, help);
  return new Option(`${flag} <${type === "array" ? "a,b" : "name=value"}>`, `${help} (repeatable)`).argParser(collect);
}

/** A flag for each key of a flare in `node.yaml`, and for each of its limits. */
export function flareOptions(): Option[] {
  const together = new Option("--limits <name=n,…>", "several limits at once, such as cpu_ms=50,memory_mb=16");
  return [...KEYS.map(optionFor), together.argParser(collect), ...LIMITS.map(optionFor)];
}

function pairsOf(texts: string[], flag: string): [string, string][] {
  return texts.map((text) => {
    const [, name, value = ""] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
    if (name === undefined) throw new UsageError(`${flag} takes name=value`);
    return [name, value];
  });
}

function splitLists(texts: string[]): string[] {
  return texts
    .flatMap((text) => text.split(","))
    .map((item) => item.trim())
    .filter(Boolean);
}

/** What is no number is left as text, for the node to refuse by name. */
function numberOf(text: string): number | string {
  return /^\d+$/.test(text) ? Number(text) : text;
}

function given(properties: [string, Property][], options: Record<string, unknown>): [string, unknown][] {
  return properties.flatMap(([key, { type }]): [string, unknown][] => {
    const value = options[key.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase())];
    if (value === undefined) return [];
    if (type === "array") return [[key, splitLists(value as string[])]];
    if (type === "object") return [[key, Object.fromEntries(pairsOf(value as string[], `--${key}`))]];
    return [[key, type === "integer" ? numberOf(value as string) : value]];
  });
}

/** The flare's keys that the flags give. */
export function flareSettings(options: Record<string, unknown>): Record<string, unknown> {
  const together = pairsOf(splitLists((options.limits as string[] | undefined) ?? []), "--limits");
  const limits = [...together.map(([name, value]) => [name, numberOf(value)]), ...given(LIMITS, options)];
  return {
    ...Object.fromEntries(given(KEYS, options)),
    ...(limits.length > 0 && { limits: Object.fromEntries(limits) }),
  };
}
