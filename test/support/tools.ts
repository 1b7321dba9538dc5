import { test } from "bun:test";
import { execFile, execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";

/** `test`, for tests that need a system package. Without it they are skipped, loudly; in CI they fail. */
export function testWith(program) {
  if (Bun.which(program)) return test;
  if (process.env.CI) throw new Error(`${program} is not installed`);
  console.warn(`\nSKIPPING tests that need ${program}, which is not installed. .ci/run names its package.\n`);
  return test.skip;
}

/** Runs a program to its end, without blocking the test's own servers. */
export function run(program, args, { input, ...options } = {}) {
  return new Promise((done) => {
    const child = execFile(program, args, options, (error, stdout, stderr) =>
      done({ code: error?.code ?? 0, stdout, stderr }),
    );
    child.stdin.end(input);
  });
}

/** Writes a self-signed `<name>.pem` and `<name>.key` for `hosts`. */
export function makeCertificate(folder, name, ...hosts) {
  const request = [
    "req",
    "-x509",
    "-newkey",
    "ec",
    "-pkeyopt",
    "ec_paramgen_curve:P-256",
    "-nodes",
    "-subj",
    `/CN=${name}`,
  ];
  const extensions = [`subjectAltName=${hosts.map((host) => `DNS:${host}`)}`, "basicConstraints=critical,CA:FALSE"];
  const files = ["-keyout", `${name}.key`, "-out", `${name}.pem`];
  execFileSync("openssl", [...request, ...extensions.flatMap((text) => ["-addext", text]), ...files], {
    cwd: folder,
    stdio: "ignore",
  });
  const [key, cert] = ["key", "pem"].map((ending) => readFileSync(join(folder, `${name}.${ending}`)));
  return { key, cert };
}
