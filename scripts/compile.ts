/** Builds dist/edged: the program, its Workers, LMDB's addon and the Bun runtime in one file. */
import { globSync } from "node:fs";
import { resolve } from "node:path";
import type { BunPlugin } from "bun";

const root = resolve(import.meta.dirname, "..");

/** These packages look for their addons on the disk at run time, where the binary will find none. */
const embedAddons: BunPlugin = {
  name: "embed-addons",
  setup(build) {
    const addon = Bun.resolveSync(`@lmdb/lmdb-linux-${process.arch}/node.napi.glibc.node`, root);
    build.onLoad({ filter: /node-gyp-build-optional-packages\/index\.js$/ }, () => ({
      contents: `module.exports = () => require(${JSON.stringify(addon)});`,
      loader: "js",
    }));
    // msgpackr's addon is only an accelerator, and the entry point without it works everywhere.
    build.onLoad({ filter: /msgpackr\/node-index\.js$/ }, () => ({
      contents: 'export * from "./index.js";',
      loader: "js",
    }));
  },
};

await Bun.build({
  root,
  entrypoints: ["src/main.ts", ...globSync("workers/*.ts", { cwd: root })].map((path) => resolve(root, path)),
  plugins: [embedAddons],
  define: { EDGED_COMPILED: "true" },
  format: "esm",
  splitting: true,
  bytecode: true,
  minify: { syntax: true, whitespace: true },
  compile: {
    outfile: resolve(root, "dist/edged"),
    // The folder that the node runs in must not configure the runtime.
    autoloadDotenv: false,
    autoloadBunfig: false,
    autoloadTsconfig: false,
    autoloadPackageJson: false,
  },
});
