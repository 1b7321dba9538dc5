/** GROK's named patterns, with the meanings that Logstash gives them, and the plugin's dialect of regular expressions. */
import { nearest } from "../../../config/suggest.ts";

const HEX = "[0-9A-Fa-f]";
const OCTET = "(?:25[0-5]|2[0-4]\\d|[01]?\\d?\\d)";
const QUAD = `${OCTET}(?:\\.${OCTET}){3}`;
const GROUP = `${HEX}{1,4}`;
const MONTHS =
  "Jan(?:uary)? Feb(?:ruary)? Mar(?:ch)? Apr(?:il)? May June? July? Aug(?:ust)? Sep(?:tember)? Oct(?:ober)? Nov(?:ember)? Dec(?:ember)?";
const LEVELS =
  "alert trace debug notice info(?:rmation)? warn(?:ing)? err(?:or)? crit(?:ical)? fatal severe emerg(?:ency)?";

/** RFC 4291 section 2.2: eight groups, or fewer around `::`. The last two may be an IPv4 address. */
function ipv6(): string {
  const shortened = Array.from({ length: 8 }, (_, before) => {
    const tails = [
      ...(before <= 5 ? [`(?:${GROUP}:){0,${5 - before}}${QUAD}`] : []),
      ...(before <= 6 ? [`${GROUP}(?::${GROUP}){0,${6 - before}}`] : []),
    ];
    return `${before === 0 ? ":" : `(?:${GROUP}:){${before}}`}:(?:${[...tails, ""].join("|")})`;
  });
  return `(?:${[`(?:${GROUP}:){6}(?:${QUAD}|${GROUP}:${GROUP})`, ...shortened].join("|")})(?:%[\\w.]+)?`;
}

const capitalised = (word: string): string =>
  `[${word.charAt(0).toUpperCase()}${word.charAt(0).toLowerCase()}]${word.slice(1)}`;
const quotedBy = (mark: string): string => `${mark}(?:\\\\.|[^\\\\${mark}])*${mark}`;

const PATTERNS: Record<string, string> = {
  MOBILE: "\\d{8,11}",
  IDCARD: "\\d{17}[\\dxX]|\\d{15}",

  USERNAME: "[\\w.-]+",
  USER: "%{USERNAME}",
  EMAILLOCALPART: "[\\w!#$%&'*+/=?^`{|}~-]{1,64}(?:\\.[\\w!#$%&'*+/=?^`{|}~-]{1,62}){0,63}",
  EMAILADDRESS: "%{EMAILLOCALPART}@%{HOSTNAME}",
  INT: "[+-]?\\d+",
  BASE10NUM: "(?<![\\d.+-])[+-]?(?:\\d+(?:\\.\\d+)?|\\.\\d+)(?!\\d)",
  NUMBER: "%{BASE10NUM}",
  BASE16NUM: `(?<!${HEX})[+-]?(?:0x)?${HEX}+`,
  BASE16FLOAT: `\\b(?<![0-9A-Fa-f.])[+-]?(?:0x)?(?:${HEX}+(?:\\.${HEX}*)?|\\.${HEX}+)\\b`,
  POSINT: "\\b[1-9]\\d*\\b",
  NONNEGINT: "\\b\\d+\\b",
  WORD: "\\b\\w+\\b",
  NOTSPACE: "\\S+",
  SPACE: "\\s*",
  DATA: ".*?",
  GREEDYDATA: ".*",
  QUOTEDSTRING: `(?<!\\\\)(?:${['"', "'", "`"].map(quotedBy).join("|")})`,
  QS: "%{QUOTEDSTRING}",
  UUID: `${HEX}{8}(?:-${HEX}{4}){3}-${HEX}{12}`,
  URN: `urn:[0-9A-Za-z][0-9A-Za-z-]{0,31}:(?:%${HEX}{2}|[\\w()+,.:=@;$!*'/?#-])+`,

  CISCOMAC: `${HEX}{4}(?:\\.${HEX}{4}){2}`,
  WINDOWSMAC: `${HEX}{2}(?:-${HEX}{2}){5}`,
  COMMONMAC: `${HEX}{2}(?::${HEX}{2}){5}`,
  MAC: "%{CISCOMAC}|%{WINDOWSMAC}|%{COMMONMAC}",
  IPV4: `(?<!\\d)${QUAD}(?!\\d)`,
  IPV6: ipv6(),
  IP: "%{IPV6}|%{IPV4}",
  HOSTNAME: "\\b[0-9A-Za-z][0-9A-Za-z-]{0,62}(?:\\.[0-9A-Za-z][0-9A-Za-z-]{0,62})*\\.?",
  IPORHOST: "%{IP}|%{HOSTNAME}",
  HOSTPORT: "%{IPORHOST}:%{POSINT}",

  UNIXPATH: "(?:/[\\w%!$@:.,+~-]*)+",
  WINPATH: "(?:[A-Za-z]+:|\\\\)(?:\\\\[^\\\\?*]*)+",
  PATH: "%{UNIXPATH}|%{WINPATH}",
  URIPROTO: "[A-Za-z][A-Za-z0-9+.-]+",
  URIHOST: "%{IPORHOST}(?::%{POSINT})?",
  URIPATH: "(?:/[\\w$.+!*'(){},~:;=@#%&-]*)+",
  URIPARAM: "\\?[\\w$.+!*'|(){},~@#%&/=:;?\\[\\]<>-]*",
  URIPATHPARAM: "%{URIPATH}%{URIPARAM}?",
  URI: "%{URIPROTO}://(?:%{USER}(?::[^@\\s]*)?@)?%{URIHOST}?%{URIPATHPARAM}?",

  MONTH: `\\b(?:${MONTHS.split(" ").map(capitalised).join("|")})\\b`,
  MONTHNUM: "1[0-2]|0?[1-9]",
  MONTHDAY: "3[01]|[12]\\d|0?[1-9]",
  DAY: "(?:Mon|Fri|Sun)(?:day)?|Tue(?:sday)?|Wed(?:nesday)?|Thu(?:rsday)?|Sat(?:urday)?",
  YEAR: "\\d{4}|\\d\\d",
  HOUR: "2[0-3]|[01]?\\d",
  MINUTE: "[0-5]\\d",
  SECOND: "(?:60|[0-5]?\\d)(?:[:.,]\\d+)?",
  TIME: "(?<!\\d)%{HOUR}:%{MINUTE}:%{SECOND}(?!\\d)",
  DATE_US: "%{MONTHNUM}[/-]%{MONTHDAY}[/-]%{YEAR}",
  DATE_EU: "%{MONTHDAY}[./-]%{MONTHNUM}[./-]%{YEAR}",
  DATE: "%{DATE_US}|%{DATE_EU}",
  DATESTAMP: "%{DATE}[- ]%{TIME}",
  ISO8601_TIMEZONE: "Z|[+-]%{HOUR}:?%{MINUTE}",
  TIMESTAMP_ISO8601: "%{YEAR}-%{MONTHNUM}-%{MONTHDAY}[T ]%{HOUR}:?%{MINUTE}(?::?%{SECOND})?%{ISO8601_TIMEZONE}?",
  HTTPDATE: "%{MONTHDAY}/%{MONTH}/%{YEAR}:%{TIME} %{INT}",
  LOGLEVEL: LEVELS.split(" ")
    .flatMap((level) => [capitalised(level), level.toUpperCase()])
    .join("|"),
};

const POSIX_CLASSES: Record<string, string> = {
  ...{ alpha: "A-Za-z", digit: "0-9", alnum: "A-Za-z0-9", upper: "A-Z", lower: "a-z" },
  ...{ xdigit: "0-9A-Fa-f", space: "\\s", word: "\\w", punct: "!-/:-@\\[-`{-~" },
};

function expanded(pattern: string): string {
  return pattern.replace(/%\{(\w+)(?::(\w+))?\}/g, (_, name: string, alias: string | undefined) => {
    if (!Object.hasOwn(PATTERNS, name)) {
      throw new Error(`there is no GROK pattern ${name}; the nearest is ${nearest(name, Object.keys(PATTERNS))}`);
    }
    return `(?${alias === undefined ? ":" : `<${alias}>`}${expanded(PATTERNS[name] as string)})`;
  });
}

/** Rust's spellings that JavaScript lacks or refuses. */
function translated(token: string): string {
  if (token === "(?P<") return "(?<";
  if (token === "\\A") return "(?<![^])";
  if (token === "\\z") return "(?![^])";
  if (token.startsWith("[:")) return POSIX_CLASSES[token.slice(2, -2)] ?? token;
  if (token.startsWith("\\x{")) return `\\u${token.slice(2)}`;
  if (/^\\[pP]\{[A-Z][a-z]{2,}\}$/.test(token) && !isValid(token)) return token.replace("{", "{Script=");
  return /^\\[ -/:-@[-`{-~]$/.test(token) ? `\\x${token.charCodeAt(1).toString(16)}` : token;
}

function isValid(source: string): boolean {
  try {
    return Boolean(new RegExp(source, "u"));
  } catch {
    return false;
  }
}

/** Throws an error that says what is wrong with it. */
export function compileGrok(written: string): RegExp {
  const [, flags = "", rest = ""] = /^(?:\(\?([ims]+)\))?(.*)$/s.exec(written) ?? [];
  const source = expanded(rest.replace(/\\[pPx]\{\w+\}|\\.|\(\?P<|\[:[a-z]+:\]/gs, translated));
  try {
    return new RegExp(source, [...new Set(`${flags}u`)].join(""));
  } catch (error) {
    throw new Error(`is not a regular expression: ${(error as Error).message.split(": ").at(-1)}`);
  }
}
