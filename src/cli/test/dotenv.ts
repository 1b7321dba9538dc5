import { existsSync } from "node:fs";
import { join } from "node:path";
import { readTextFile } from "../../config/files.ts";
import { MAX_SCENARIO_BYTES } from "./scenario.ts";

const PREFIX = "FASTEDGE_VAR_";
/** Each kind's prefix in `.env`, and its own file. The last has no closing underscore, as in FastEdge. */
const KINDS = {
  variables: `${PREFIX}ENV_`,
  secrets: `${PREFIX}SECRET_`,
  req_headers: `${PREFIX}REQ_HEADER_`,
  rsp_headers: `${PREFIX}RSP_HEADER_`,
  kv_stores: `${PREFIX}KV_STORE`,
} as const;

export type Dotenv = Record<keyof typeof KINDS, Record<string, string>>;

export const DOTENV_FILES: string[] = [".env", ...Object.keys(KINDS).map((kind) => `.env.${kind}`)];

/** As FastEdge reads them: a line is cut at its first `#`, even within quotes. */
export function parseDotenv(text: string): [string, string][] {
  const bare = (part: string): string => part.trim().replace(/^["']+|(?<!["'])["']+$/g, "");
  return text.split(/\r\n?|\n/).flatMap((line): [string, string][] => {
    const [key = "", ...value] = (line.split("#", 1)[0] as string).split("=");
    return value.length > 0 && bare(key) ? [[bare(key), bare(value.join("="))]] : [];
  });
}

/** With no folder, every kind is empty. */
export async function readDotenv(folder: string | undefined): Promise<Dotenv> {
  const read = async (name: string): Promise<[string, string][]> =>
    folder !== undefined && existsSync(join(folder, name))
      ? parseDotenv(await readTextFile(join(folder, name), MAX_SCENARIO_BYTES))
      : [];
  const main = await read(".env");
  const unprefixed = ([key]: [string, string]): boolean => !key.startsWith(PREFIX);
  const kinds = await Array.fromAsync(Object.entries(KINDS), async ([kind, prefix]) => [
    kind,
    Object.fromEntries([
      ...(await read(`.env.${kind}`)).filter(unprefixed),
      ...(kind === "variables" ? main.filter(unprefixed) : []),
      ...main.filter(([key]) => key.startsWith(prefix)).map(([key, value]) => [key.slice(prefix.length), value]),
    ]),
  ]);
  return Object.fromEntries(kinds);
}
