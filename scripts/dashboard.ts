/** Bundles the dashboard into dashboard/build, as text files that the node imports. */
import { resolve } from "node:path";

const folder = resolve(import.meta.dirname, "../dashboard");
const assets = { "index.html": await Bun.file(`${folder}/index.html`).text() } as Record<string, string>;

const script = await Bun.build({
  entrypoints: [`${folder}/app.tsx`],
  target: "browser",
  minify: true,
  jsx: { runtime: "automatic", importSource: "preact", development: false },
});
assets["app.js"] = (await script.outputs[0]?.text()) ?? "";

// Joined as it is: the bundler would rewrite light-dark() in a way that the theme switch cannot reach.
const imported = /^@import "(.+)";$/m;
const styles = await Bun.file(`${folder}/app.css`).text();
const library = await Bun.file(Bun.resolveSync(imported.exec(styles)?.[1] ?? "", folder)).text();
assets["app.css"] = styles.replace(imported, () => library);

for (const [name, content] of Object.entries(assets)) await Bun.write(`${folder}/build/${name}.txt`, content);
