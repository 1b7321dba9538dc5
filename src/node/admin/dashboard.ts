import type { Hono } from "hono";

/** Nothing but the node's own files can load or run, and no other page can frame it. */
const HEADERS = {
  "content-security-policy":
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src data:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  "referrer-policy": "no-referrer",
};

/** `npm install` builds them. They are loaded when first asked for, so a node without a visitor does not hold them. */
const ASSETS = {
  "/": ["text/html", () => import("../../../dashboard/build/index.html.txt", { with: { type: "text" } })],
  "/app.js": ["text/javascript", () => import("../../../dashboard/build/app.js.txt", { with: { type: "text" } })],
  "/app.css": ["text/css", () => import("../../../dashboard/build/app.css.txt", { with: { type: "text" } })],
} as const;

export function serveDashboard(app: Hono): void {
  for (const [path, [type, load]] of Object.entries(ASSETS)) {
    app.get(path, async (c) =>
      c.body((await load()).default, 200, { ...HEADERS, "content-type": `${type}; charset=utf-8` }),
    );
  }
}
