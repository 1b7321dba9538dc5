import {
  asPairs,
  getHeader,
  type HeaderList,
  isFieldValue,
  isHostOwned,
  isToken,
  omitHeaders,
} from "../../../../base/http/headers.ts";
import type { ComponentCall } from "../call.ts";
import { func, resource } from "../interface.ts";
import { trap } from "../trap.ts";
import {
  bool,
  borrow,
  list,
  own,
  plain,
  type Result,
  result,
  string,
  text,
  tuple,
  unit,
  type ValueOf,
  variant,
} from "../types.ts";

export const MAX_HEADER_BYTES = 64 * 1024;
/** Counted for each line, so that empty ones are bounded too. */
const LINE_OVERHEAD_BYTES = 16;

const headerError = variant(plain("invalid-syntax", "forbidden", "immutable"));
type HeaderError = ValueOf<typeof headerError>;

export function headerBytes(lines: HeaderList): number {
  return lines.reduce((total, part) => total + part.length + LINE_OVERHEAD_BYTES / 2, 0);
}

/** Headers or trailers. The lines are replaced and never changed, so copies share them. */
export class Fields {
  constructor(
    public lines: HeaderList = [],
    private readonly mutable = true,
  ) {}

  /** The `Content-Length`, if there is a valid one. */
  get length(): number | undefined {
    const declared = getHeader(this.lines, "content-length");
    return /^\d{1,15}$/.test(declared ?? "") ? Number(declared) : undefined;
  }

  values(name: string): string[] {
    return asPairs(this.lines).flatMap(([other, value]) => (other.toLowerCase() === name.toLowerCase() ? [value] : []));
  }

  /** Adds `entries`, in place of the lines named `replaced`. */
  change(
    call: ComponentCall,
    entries: readonly (readonly [string, string])[],
    replaced?: string,
  ): Result<undefined, HeaderError> {
    if (!this.mutable) return ["error", ["immutable"]];
    const names = entries.map(([name]) => name).concat(replaced ?? []);
    if (!names.every(isToken) || !entries.every(([, value]) => isFieldValue(value)))
      return ["error", ["invalid-syntax"]];
    if (names.some((name) => isForbidden(name.toLowerCase()))) return ["error", ["forbidden"]];
    const lines = [...omitHeaders(this.lines, (name) => name === replaced?.toLowerCase()), ...entries.flat()];
    if (headerBytes(lines) > MAX_HEADER_BYTES) throw trap(`made headers of over ${MAX_HEADER_BYTES} bytes`);
    call.hold(headerBytes(entries.flat()) + lines.length);
    this.lines = lines;
    return ["ok"];
  }
}

export function isForbidden(name: string): boolean {
  return name === "host" || (name !== "content-length" && isHostOwned(name));
}

const [self, value, changed] = [borrow(Fields), text("latin1"), result(unit, headerError)];
const entries = list(tuple(string, value));

export const FIELDS = resource("fields", {
  new: func([], own(Fields), () => new Fields()),
  "static from-list": func([entries], result(own(Fields), headerError), ([given], { call }) => {
    const fields = new Fields();
    const outcome = fields.change(call, given);
    return outcome[0] === "ok" ? ["ok", fields] : outcome;
  }),
  get: func([self, string], list(value), ([fields, name]) => fields.values(name)),
  has: func([self, string], bool, ([fields, name]) => fields.values(name).length > 0),
  set: func([self, string, list(value)], changed, ([fields, name, values], { call }) =>
    fields.change(
      call,
      values.map((one) => [name, one]),
      name,
    ),
  ),
  delete: func([self, string], changed, ([fields, name], { call }) => fields.change(call, [], name)),
  append: func([self, string, value], changed, ([fields, name, one], { call }) => fields.change(call, [[name, one]])),
  entries: func([self], entries, ([fields]) => asPairs(fields.lines)),
  clone: func([self], own(Fields), ([fields]) => new Fields(fields.lines)),
});
