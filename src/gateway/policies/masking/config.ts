import { resolve } from "node:path";
import { compile } from "json-p3";
import english from "naughty-words/en.json" with { type: "json" };
import chinese from "naughty-words/zh.json" with { type: "json" };
import * as v from "valibot";
import { messageOf } from "../../../base/errors.ts";
import { text } from "../../../config/fields.ts";
import { flag, headerValue, listOf, parsedBy, status } from "../fields.ts";
import type { Setting } from "../policy.ts";
import { compileGrok } from "./grok.ts";

const MAX_WORDS_FILE_BYTES = 8 * 1024 * 1024;
const DENIED = "Sensitive words found in the question or answer have been blocked";

function jsonPath(path: string): string {
  try {
    compile(path);
    return path;
  } catch (error) {
    throw new Error(`is not a JSONPath: ${messageOf(error)}`);
  }
}

const schema = v.strictObject({
  deny_openai: flag(true),
  deny_jsonpath: listOf(v.pipe(text, parsedBy(jsonPath))),
  deny_raw: flag(false),
  system_deny: flag(true),
  deny_words: listOf(v.nullable(v.string(), "")),
  deny_words_file: v.nullish(text),
  deny_code: v.nullish(status, 200),
  deny_message: v.nullish(v.string(), DENIED),
  deny_raw_message: v.nullish(v.string(), JSON.stringify({ errmsg: DENIED })),
  deny_content_type: v.nullish(headerValue, "application/json"),
  replace_roles: listOf(
    v.strictObject({
      regex: v.pipe(text, parsedBy(compileGrok)),
      type: v.picklist(["replace", "hash"]),
      restore: flag(false),
      value: v.nullish(v.string(), ""),
    }),
  ),
});

export type MaskingConfig = v.InferOutput<typeof schema> & { words: string[] };

/** `words` is complete once `loading` has settled. */
export function readMasking(
  input: unknown,
  { problems, config: { folder }, readFile }: Setting,
  loading: Promise<unknown>[],
): MaskingConfig {
  const config: MaskingConfig = { ...problems.validate(schema, input), words: [] };
  const add = (words: readonly string[]): void => {
    config.words = config.words.concat(words.map((word) => word.trim()).filter(Boolean));
  };
  add([...config.deny_words, ...(config.system_deny ? [...english, ...chinese] : [])]);
  const { deny_words_file: file } = config;
  if (file) {
    const read = async (): Promise<void> =>
      add((await readFile(resolve(folder, file), MAX_WORDS_FILE_BYTES)).split(/[\r\n]/));
    loading.push(problems.attempt(["deny_words_file"], read));
  }
  return config;
}
