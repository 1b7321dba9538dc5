/** A scheme, or a parameter of the scheme before it. */
const ITEM = /([\w!#$%&'*+.^`|~-]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?/g;

/** The parameters of the Bearer challenge in `WWW-Authenticate`, which may offer other schemes beside it. */
export function bearerChallenge(header: string): Map<string, string> | undefined {
  let parameters: Map<string, string> | undefined;
  for (const [, name = "", quoted, bare] of header.matchAll(ITEM)) {
    const value = quoted?.replace(/\\(.)/g, "$1") ?? bare;
    if (value !== undefined) parameters?.set(name.toLowerCase(), value);
    else if (parameters) break;
    else if (name.toLowerCase() === "bearer") parameters = new Map();
  }
  return parameters;
}
