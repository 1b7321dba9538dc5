import { afterAll, expect } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { chromium } from "playwright-core";
import { httpWasm, tagger } from "../support/filters.ts";
import { mirror, serveHttp } from "../support/http.ts";
import { workbench } from "../support/node.ts";
import { probe, probeAt } from "../support/probe.ts";
import { testWith } from "../support/tools.ts";
import { repeat, until } from "../support/wait.ts";
import { sayer } from "../support/wasm.ts";

const test = testWith("chromium");
const bench = workbench();
const HOSTILE = '<img src=x onerror="document.title=1">';
const node = await bench.serve(
  { probe: probe() },
  { name: "main" },
  { node: { name: "edge-1" }, cluster: { listen: "127.0.0.1:0" } },
);
const guest = probeAt(node, "/probe");
const executablePath = Bun.which("chromium");
// No name resolves, so the browser can reach nothing but loopback.
const browser =
  executablePath &&
  (await chromium.launch({ executablePath, args: ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"] }));
afterAll(() => browser?.close());

/** A signed-in page at a view. Its `faults` are script errors, blocked content and requests to anywhere else. */
async function visit(view, options = {}, { admin, folder } = node) {
  const page = await (await browser.newContext(options)).newPage();
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => /Content Security Policy/.test(message.text()) && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(admin) || faults.push(request.url()));
  await page.goto((await bench.command(folder, ["dashboard", "--no-open"])).stdout.trim());
  await page.getByRole("link", { name: view }).click();
  const press = (name) => page.getByRole("button", { name, exact: true }).click();
  const finish = async () => {
    expect([faults, await page.locator("img").count(), page.url().includes("code")]).toEqual([[], 0, false]);
    await page.close();
  };
  return { page, press, finish, sees: (text) => page.getByText(text).first().waitFor() };
}

test("signing in takes the admin token, and nothing shows before", async () => {
  const page = await browser.newPage();
  await page.goto(node.admin);
  await page.getByLabel("Admin token").fill("wrong");
  await page.keyboard.press("Enter");
  expect(await page.getByRole("alert").textContent()).toContain("missing or wrong");
  await page.getByLabel("Admin token").fill(readFileSync(join(node.folder, "data/admin.token"), "utf8"));
  await page.keyboard.press("Enter");
  await page.getByRole("button", { name: "Sign out" }).click();
  await page.getByLabel("Admin token").waitFor();
  await page.close();
});

test("the overview draws live traffic, in light and in dark", async () => {
  const { page, press, finish } = await visit("Overview", { colorScheme: "dark" });
  const figure = (name) => page.getByRole("region", { name, exact: true }).locator("strong").textContent();
  await repeat(50, 5, (index) => guest.send(index % 2 ? [["trap"]] : []));
  await until(async () => (await figure("Errors")) === "50%");
  expect([await figure("Members alive"), await page.locator("canvas").count()]).toEqual(["1 of 1", 3]);
  const background = () => page.evaluate("getComputedStyle(document.body).backgroundColor");
  const dark = await background();
  await press("Theme: system");
  await until(async () => (await background()) !== dark);
  await finish();
});

test("a flare is deployed by upload, given a new version, rolled back and undeployed", async () => {
  const { page, press, sees, finish } = await visit("Flares");
  const upload = (content) =>
    page
      .getByLabel("Module")
      .setInputFiles({ name: "shop.wasm", mimeType: "application/wasm", buffer: Buffer.from(content) });
  const served = async () => (await node.request("/", { headers: { host: "shop.test" } })).text;
  await press("Deploy a flare");
  await upload("not wasm");
  await page.getByLabel("Domain").fill("shop.test");
  await page.getByLabel("Writes spark").check();
  await press("Deploy");
  await sees("not a WebAssembly module");
  await upload(sayer("one"));
  await press("Deploy");
  await sees("Version 1 of shop is in effect on 1 of 1");

  await press("New version");
  await upload(sayer("two"));
  await press("Deploy");
  await sees("Version 2 of shop is in effect on 1 of 1");
  const { versions } = (await node.api("flares")).json().find(({ name }) => name === "shop");
  expect([await served(), versions[1].settings]).toEqual(["two", { writes_spark_kv: true }]);

  await press("Roll back to v1");
  await press("Confirm");
  await until(async () => (await served()) === "one");
  await press("Undeploy");
  await press("Confirm");
  await sees("The removal of shop is in effect");
  await finish();
});

test("members are listed, and one can be invited", async () => {
  const { page, press, sees, finish } = await visit("Members");
  expect(await page.getByRole("row", { name: "edge-1" }).textContent()).toContain(`alive${node.cluster}`);
  await press("Invite a node");
  await sees(/edged join edged1_/);
  await finish();
});

test("the log is live and can be filtered, and a guest's line stays text", async () => {
  const { page, sees, finish } = await visit("Log");
  await sees("serving");
  await guest.send([
    ["log_info", "ordinary"],
    ["log_error", HOSTILE],
  ]);
  await sees(HOSTILE);
  await page.getByLabel("Filter").fill("flare=probe ordinary");
  await until(async () => (await page.locator(".line").count()) === 1);
  await page.getByLabel("Level").selectOption("error");
  await sees("No line matches");
  await page.getByLabel("Filter").fill("");
  await sees(HOSTILE);
  await finish();
});

test("the stores can be browsed and edited, and a value stays text", async () => {
  const keys = Array.from({ length: 60 }, (_, index) => ["spark_set", `item:${100 + index}`, "v", 0]);
  await guest.texts([...keys, ["spark_set", "hostile", HOSTILE, 3600], ["plasma_increment", "visits", 42]]);
  const { page, press, sees, finish } = await visit("Stores");
  await sees(HOSTILE);
  await press("Next");
  await sees("item:159");
  await page.getByLabel("Prefix").fill("host");
  await press("hostile");
  await page.getByLabel("Value").fill("tame\nnow");
  await press("Save");
  await until(async () => (await guest.one("spark_get", "hostile")).endsWith("tame\nnow"));
  await page.getByLabel("Prefix").fill("");
  await press("plasma");
  await sees("42 counter");
  await press("Delete");
  await press("Confirm");
  await until(async () => (await guest.one("plasma_get", "visits")) === null);
  await finish();
});

test("a request is tried, and each stop shows its changes and its log as text", async () => {
  const origin = await serveHttp(mirror);
  const filters = [{ module: "tag.wasm" }, { module: "logger.wasm" }];
  const logger = httpWasm({
    request: "(call $log #0 #4096 (call $get_config BUFFER))",
    response: "(call $set_status_code #202)",
  });
  const sites = [
    { domains: ["try.test"], origin: origin.url, filters: [filters[0], { ...filters[1], config: HOSTILE }] },
  ];
  const own = await bench.start({ sites }, { "tag.wasm": tagger("blue"), "logger.wasm": logger });
  const { page, press, sees, finish } = await visit("Try a request", {}, own);
  const stop = (name) => page.getByRole("region", { name }).textContent();
  await page.getByLabel("Method").selectOption("POST");
  await page.getByLabel("Headers").fill("no colon");
  await press("Send");
  await sees("Write each header as");
  await page.getByLabel("Headers").fill("X-Mine: 1");
  await page.getByLabel("Body").fill("order");
  await press("Send");
  expect(await stop("filter tag")).toContain("+ x-tag: blue");
  expect(await stop("filter logger")).toMatch(/ms.*- 200\+ 202.*<img src=x/);
  expect(await stop("Response")).toMatch(/"x-mine":"1".*"body":"order"/);
  await finish();
});

test("a page of another origin can neither drive the API nor frame the dashboard", async () => {
  const elsewhere = await serveHttp((_, outgoing) =>
    outgoing.setHeader("content-type", "text/html").end(`<iframe src="${node.admin}"></iframe>`),
  );
  const { page } = await visit("Overview");
  await page.goto(elsewhere.url);
  const token = readFileSync(join(node.folder, "data/admin.token"), "utf8").trim();
  const from = node.logs.length;
  const attempt = (init) =>
    page.evaluate(
      ([url, options]) =>
        fetch(url, options).then(
          ({ type }) => type,
          () => "blocked",
        ),
      [`${node.admin}/v1/reload`, init],
    );
  expect(await attempt({ method: "POST", headers: { authorization: `Bearer ${token}` } })).toBe("blocked");
  expect(await attempt({ method: "POST", mode: "no-cors", credentials: "include" })).toBeOneOf(["opaque", "blocked"]);
  expect([node.logs.slice(from), await page.frames()[1].locator(".logo").count()]).toEqual([[], 0]);
  await page.close();
});
