import { afterAll, test } from "bun:test";
import { execFile, execFileSync, spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { freePort } from "./http.ts";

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

/** A real Redis on loopback, with the password "pw". */
export async function startRedis(folder, wantedPort) {
  const port = wantedPort ?? (await freePort());
  const args = ["--bind", "127.0.0.1", "--port", `${port}`, "--save", "", "--requirepass", "pw"];
  const server = spawn("redis-server", args, { cwd: folder });
  afterAll(() => server.kill("SIGKILL"));
  await new Promise((ready) => server.stdout.on("data", (text) => /Ready to accept/.test(text) && ready()));
  return { port, server };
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
