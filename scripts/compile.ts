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

/** jco reads its own WebAssembly from beside its source. In the binary, the files are embedded. */
const embedTranspiler: BunPlugin = {
  name: "embed-transpiler",
  setup(build) {
    // Its WASI for Node starts a Worker from a file. Transpiling needs no I/O, so the one for browsers serves.
    build.onLoad({ filter: /preview2-shim\/dist\/nodejs\/index\.js$/ }, () => ({
      contents: 'export * from "../browser/index.js";',
      loader: "js",
    }));
    build.onLoad({ filter: /jco-transpile\/dist\/tool-imports\.js$/ }, async ({ path }) => ({
      contents: (await Bun.file(path).text()).replace("const shim = isNode", "const shim = false"),
      loader: "js",
    }));
    build.onLoad({ filter: /jco-transpile\/dist\/component\.js$/ }, async ({ path }) => {
      const files: string[] = [];
      const source = (await Bun.file(path).text()).replace(
        /new URL\(('[^']+\.wasm'), import\.meta\.url\)/g,
        (_, file) => `core${files.push(file)}`,
      );
      if (files.length === 0) throw new Error(`${path} no longer names its WebAssembly files as it did`);
      const imports = files.map((file, index) => `import core${index + 1} from ${file} with { type: "file" };\n`);
      return { contents: imports.join("") + source, loader: "js" };
    });
  },
};

await Bun.build({
  root,
  entrypoints: ["src/main.ts", ...globSync("workers/*.ts", { cwd: root })].map((path) => resolve(root, path)),
  plugins: [embedAddons, embedTranspiler],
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
