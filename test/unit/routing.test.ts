import { describe, expect, test } from "bun:test";
import fc from "fast-check";
import { normalisePath } from "../../src/base/http/path.ts";
import { RouteTable } from "../../src/gateway/routing/router.ts";
import { forAll } from "../support/property.ts";

const pathOf = (...pieces) => fc.array(fc.constantFrom(...pieces), { maxLength: 12 }).map((all) => `/${all.join("")}`);
const hostile = pathOf("/", "/", ".", "..", "a", "%2e", "%2E", "%2f", "%61", "%25", "%", "2e", "%32", "\\", ";");

describe("a normalised path", () => {
  test("does not change when it is normalised again, here or by a WHATWG origin", () =>
    forAll(
      [hostile, fc.boolean()],
      (path, merge) => {
        const normal = normalisePath(path, merge);
        if (normal === undefined) return;
        expect(normalisePath(normal, merge)).toBe(normal);
        expect(new URL(`http://host${normal}`).pathname).toBe(normal);
      },
      5000,
    ));

  test("resolves dot segments as URL does", () =>
    forAll([pathOf("/", "/", ".", "..", "a", "b")], (path) => {
      expect(normalisePath(path, false)).toBe(new URL(`http://host${path}`).pathname);
      expect(normalisePath(path, true)).toBe(new URL(`http://host${path.replace(/\/+/g, "/")}`).pathname);
    }));
});

test("the route table agrees with a search of every route", () => {
  const short = pathOf("/", "a", "b").map((path) => path.slice(0, 4));
  const patterns = fc.uniqueArray(fc.tuple(short, fc.constantFrom("", "*")).map((parts) => parts.join("")));
  return forAll([patterns, short], (paths, path) => {
    const prefixes = paths.filter((p) => p.endsWith("*") && (path.startsWith(p.slice(0, -1)) || p === `${path}/*`));
    const expected = paths.includes(path) ? path : prefixes.sort((a, b) => b.length - a.length)[0];
    expect(new RouteTable(paths.map((p) => ({ path: p }))).find("GET", path)?.path).toBe(expected);
  });
});

test("a route for GET takes HEAD, and other methods fall to a shorter route", () => {
  const routes = [{ path: "/*" }, { path: "/a", methods: ["GET"] }];
  const found = ["GET", "HEAD", "POST"].map((method) => new RouteTable(routes).find(method, "/a").path);
  expect(found).toEqual(["/a", "/a", "/*"]);
});
