/** ext-auth's `match_list`. Where a request has several spellings, a blacklist takes any and a whitelist needs all. */
import * as v from "valibot";
import { hostOf } from "../../../base/http/authority.ts";
import type { EdgeRequest } from "../../../base/http/message.ts";
import { normalisePath } from "../../../base/http/path.ts";
import { matchesGlob } from "../../../base/http/url-pattern.ts";
import { text } from "../../../config/fields.ts";
import { listOf, parsedBy } from "../fields.ts";
import { linearRegex, type TextMatcher } from "../linear-regex.ts";
import { asUtf8, percentDecoded } from "../query.ts";

export const MATCH_KINDS = ["exact", "prefix", "suffix", "contains", "regex"] as const;

/** With `ignoreCase`, the texts that it is given must be lower-case. */
export function textMatcher(kind: (typeof MATCH_KINDS)[number], written: string, ignoreCase: boolean): TextMatcher {
  if (kind === "regex") return linearRegex(written, ignoreCase);
  const wanted = ignoreCase ? written.toLowerCase() : written;
  if (kind === "exact") return (input) => input === wanted;
  const method = kind === "prefix" ? "startsWith" : kind === "suffix" ? "endsWith" : "includes";
  return (input) => input[method](wanted);
}

const written = v.strictObject({
  match_rule_domain: v.nullish(v.pipe(v.string(), v.toLowerCase()), ""),
  match_rule_method: listOf(v.pipe(text, v.toUpperCase())),
  match_rule_path: v.nullish(v.string(), ""),
  match_rule_type: v.nullish(v.picklist(MATCH_KINDS)),
});

export const matchRule = v.pipe(
  written,
  parsedBy(
    ({ match_rule_domain, match_rule_method, match_rule_path, match_rule_type }: v.InferOutput<typeof written>) => {
      if (match_rule_path && !match_rule_type) throw new Error("needs match_rule_type beside match_rule_path");
      const path =
        match_rule_path && match_rule_type ? textMatcher(match_rule_type, match_rule_path, false) : undefined;
      return { domain: match_rule_domain, methods: match_rule_method, path };
    },
  ),
);

export function isListed(
  { authority, method, path }: EdgeRequest,
  rules: readonly v.InferOutput<typeof matchRule>[],
  list: "whitelist" | "blacklist",
): boolean {
  const host = hostOf(authority) ?? "";
  const decoded = asUtf8(percentDecoded(path));
  // An origin that decodes %2F or %5C before it resolves dot segments sees this one.
  const resolved =
    normalisePath(decoded.replaceAll("\\", "/").replaceAll("%", "\0"), true)?.replaceAll("\0", "%") ?? decoded;
  return rules.some(({ domain, methods, path: matches }) => {
    if (!domain && methods.length === 0 && !matches) return false;
    if (list === "whitelist") {
      return (
        (!domain || matchesGlob(domain, host + (/:\d+$/.exec(authority)?.[0] ?? ""))) &&
        (methods.length === 0 || methods.includes(method)) &&
        (!matches || [decoded, resolved].every(matches))
      );
    }
    // Routing ignores the port, and takes HEAD for GET.
    return (
      (!domain || matchesGlob(domain.replace(/\.?(:[\d*]+)?$/, ""), host)) &&
      (methods.length === 0 || methods.includes(method) || (method === "HEAD" && methods.includes("GET"))) &&
      (!matches || [decoded, resolved].some(matches))
    );
  });
}
