import * as v from "valibot";
import { UsageError } from "../base/errors.ts";
import { keysAt, silentMisreads } from "./schema-walk.ts";
import { nearest } from "./suggest.ts";
import type { KeyPath, YamlFile } from "./yaml.ts";

const MAX_REPORTED = 20;
const STRAY_KEY = "has an unknown key with no value; put a space after each colon, and quote text that has a comma";

export type Place = (path: KeyPath) => string | undefined;

/** Collects what is wrong with a configuration, so that one run reports all of it. */
export class Problems {
  /** `place` names where the operator wrote a key, if anywhere. */
  constructor(
    readonly place: Place,
    readonly warnings: string[] = [],
    private readonly errors: string[] = [],
  ) {}

  static in(file: YamlFile): Problems {
    return new Problems((path) => {
      const key = path.map((step, index) => (typeof step === "number" ? `[${step}]` : index ? `.${step}` : step));
      return [file.locate(path), key.join("")].filter(Boolean).join(": ");
    });
  }

  /** The same collection, for paths that start at `prefix`. */
  under(prefix: KeyPath): Problems {
    return new Problems((path) => this.place([...prefix, ...path]), this.warnings, this.errors);
  }

  /** Runs a check that may stop at its own mistakes, without stopping at earlier ones. Undefined if it finds any. */
  async apart<T>(place: Place, check: (problems: Problems) => Promise<T>): Promise<T | undefined> {
    const own = new Problems(place, this.warnings);
    const result = await check(own).catch((error) => {
      if (!(error instanceof UsageError) || own.errors.length === 0) throw error;
      return undefined;
    });
    for (const error of own.errors) this.errors.push(error);
    return own.errors.length === 0 ? result : undefined;
  }

  /** For a mistake after which nothing more can be checked. */
  fail(path: KeyPath, message: string): never {
    this.error(path, message);
    throw this.summary();
  }

  error(path: KeyPath, message: string): void {
    // Locating takes time, and the surplus is only counted.
    this.errors.push(this.errors.length < MAX_REPORTED ? this.describe(path, message) : "");
  }

  warn(path: KeyPath, message: string): void {
    if (this.warnings.length < MAX_REPORTED) this.warnings.push(this.describe(path, message));
  }

  /** Runs `step`, and files a mistake that it throws under `path`. */
  async attempt<T>(path: KeyPath, step: () => Promise<T>): Promise<T | undefined> {
    try {
      return await step();
    } catch (error) {
      if (!(error instanceof UsageError)) throw error;
      this.error(path, error.message);
      return undefined;
    }
  }

  /** Returns `input` as `schema` reads it, or throws with everything that is wrong. */
  validate<Schema extends v.GenericSchema>(schema: Schema, input: unknown): v.InferOutput<Schema> {
    for (const [path, message] of silentMisreads(schema, input)) this.error(path, message);
    this.throwIfAny();
    const result = v.safeParse(schema, input);
    for (const issue of result.issues ?? []) {
      const path = issue.path?.map(({ key }) => key as string | number) ?? [];
      // A key without a value is often the rest of an unquoted secret, so it is not repeated.
      if (issue.expected === "never" && issue.path?.at(-1)?.value === null) this.error(path.slice(0, -1), STRAY_KEY);
      else this.error(path, explain(schema, path, issue));
    }
    this.throwIfAny();
    return result.output;
  }

  throwIfAny(): void {
    if (this.errors.length > 0) throw this.summary();
  }

  private summary(): UsageError {
    const lines = [...new Set(this.errors.slice(0, MAX_REPORTED))];
    if (this.errors.length > MAX_REPORTED) lines.push(`and ${this.errors.length - MAX_REPORTED} more`);
    return new UsageError(lines.join("\n"));
  }

  private describe(path: KeyPath, message: string): string {
    return [this.place(path), message].filter(Boolean).join(": ");
  }
}

const EXPECTATIONS: Record<string, string> = {
  array: "a list, such as [a, b]",
  boolean: "true or false",
  loose_object: "a mapping of keys to values",
  number: "a number, with no unit or quotes",
  object: "a mapping of keys to values",
  record: "a mapping of names to values",
  strict_object: "a mapping of keys to values",
  string: "text",
};

/** Never quotes the value, which may be a secret. */
function explain(schema: v.GenericSchema, path: KeyPath, issue: v.GenericIssue): string {
  if (issue.kind !== "schema" || !issue.message.startsWith("Invalid ")) return issue.message;
  if (issue.expected === "never") {
    const suggestion = nearest(String(path.at(-1)), keysAt(schema, path.slice(0, -1)));
    return suggestion === undefined
      ? "unknown key; remove it"
      : `unknown key; the nearest valid key is "${suggestion}"`;
  }
  if (issue.input === undefined) return "is required";
  if (issue.type === "picklist") return `must be one of ${issue.expected?.replace(/[()"]/g, "").replaceAll(" |", ",")}`;
  const expectation = `must be ${EXPECTATIONS[issue.type] ?? issue.expected}`;
  if (issue.input === null) return `is empty, and ${expectation}`;
  const misread = issue.type === "string" && typeof issue.input !== "object";
  return misread ? `${expectation}, but YAML reads it as a ${typeof issue.input}; put it in quotes` : expectation;
}
