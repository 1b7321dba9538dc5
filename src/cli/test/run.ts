/** Runs one scenario against a node of its own, in a temporary folder. */
import { Buffer } from "node:buffer";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf, OperatorError, UsageError } from "../../base/errors.ts";
import { asPairs, getHeader } from "../../base/http/headers.ts";
import type { Stop } from "../../base/http/request-trace.ts";
import { LogOutput } from "../../base/telemetry/log-output.ts";
import { inBatches } from "../../config/store-content.ts";
import { Recorder } from "../../gateway/recorder.ts";
import { EdgeNode } from "../../node/node.ts";
import { makePlan } from "../../node/serving/planner.ts";
import { AdminClient } from "../admin-client.ts";
import { type Answer, answerDifferences, missingLogs, shown } from "./compare.ts";
import type { Watched } from "./files.ts";
import { MockServer } from "./mocks.ts";
import { readScenario } from "./read.ts";
import { assertsSomething, headerList, type Scenario, type Setup, type Step } from "./scenario.ts";
import { converse, sendRequest } from "./steps.ts";
import { type Subject, subjectOf, usesBuiltInOrigin } from "./subject.ts";

/** A guest may log after its response has left. */
const LOG_WAIT_MS = 2000;

export interface StepResult {
  name: string;
  differences: string[];
  response: Answer | null;
  stops: Stop[];
}

export interface Result {
  file: string;
  name: string;
  /** `empty`: it asserts nothing. `invalid`: it could not be run. */
  outcome: "passed" | "failed" | "empty" | "invalid";
  ms: number;
  /** What is wrong, apart from the differences of its steps. */
  faults: string[];
  steps: StepResult[];
}

/** What the command line gives every scenario. */
export interface Given {
  module: string | undefined;
  config: string | undefined;
  setup: Setup;
}

function completed(scenario: Scenario, { module, config, setup }: Given): Scenario {
  const merged = (["env", "secrets", "spark", "plasma"] as const).map((key) => [
    key,
    { ...setup[key], ...scenario[key] },
  ]);
  const kv = scenario.fixture ? { ...scenario.kv, ...setup.kv } : { ...setup.kv, ...scenario.kv };
  return {
    ...scenario,
    ...Object.fromEntries(merged),
    kv,
    ...((module ?? config) !== undefined && { module, config }),
  };
}

async function seed(scenario: Scenario, { config, site }: Subject): Promise<void> {
  const admin = await AdminClient.ofDirectory(config.node.data_dir, config.admin.listen);
  const domain = site.name;
  const blame =
    (...path: string[]) =>
    (error: unknown) =>
      Promise.reject(new UsageError(`${scenario.place(path)}: ${messageOf(error)}`));
  for (const store of ["spark", "plasma"] as const) {
    for (const [key, value] of Object.entries(scenario[store]))
      await admin.call("setValue", { store, domain, key }, Buffer.from(value)).catch(blame(store, key));
  }
  for (const [store, content] of Object.entries(scenario.kv)) {
    for (const batch of inBatches(content))
      await admin.call("kvWrite", { domain, store }, Buffer.from(JSON.stringify(batch))).catch(blame("kv", store));
  }
}

async function runStep(node: EdgeNode, scenario: Scenario, host: string, step: Step): Promise<StepResult> {
  const { request, websocket, expect } = step;
  const lines = headerList((request ?? websocket)?.headers ?? {});
  if (getHeader(lines, "host") === undefined) lines.push("host", host);
  if (getHeader(lines, "x-request-id") === undefined) lines.push("x-request-id", crypto.randomUUID());
  const recorder = new Recorder();
  node.recorders.set(getHeader(lines, "x-request-id") as string, recorder);
  const { stops } = recorder.trace;
  const name =
    step.name ??
    (request
      ? `${request.method ?? (request.body === undefined ? "GET" : "POST")} ${request.path}`
      : `WebSocket ${websocket?.path}`);
  const result: StepResult = { name, differences: [], response: null, stops };
  const url = new URL(node.about.http as string);
  try {
    result.response = await (request
      ? sendRequest(url, request, lines)
      : converse(url, websocket as NonNullable<typeof websocket>, lines, result.differences));
    result.response.headers.push(
      ...asPairs(headerList(scenario.fixture?.responseHeaders ?? {})).map(([key, value]): [string, string] => [
        key.toLowerCase(),
        value,
      ]),
    );
    result.differences.push(...answerDifferences(expect, result.response));
  } catch (error) {
    result.differences.push(`no whole response came: ${messageOf(error)}`);
  }
  const missing = (): string[] =>
    missingLogs(
      expect,
      stops.flatMap(({ logs }) => logs.map(({ message }) => message)),
    );
  for (const giveUpAt = Date.now() + LOG_WAIT_MS; missing().length > 0 && Date.now() < giveUpAt; ) await sleep(5);
  result.differences.push(...missing().map((text) => `no log line contains ${shown(text)}`));
  return result;
}

async function play(scenario: Scenario, setup: Setup, result: Result, watched: Watched): Promise<void> {
  await using cleanUp = new AsyncDisposableStack();
  const dataDir = await mkdtemp(join(tmpdir(), "edged-test-"));
  cleanUp.defer(() => rm(dataDir, { recursive: true, force: true }));
  const subject = await subjectOf(scenario, dataDir);
  const { config } = subject;
  for (const { module } of config.sites.flatMap((site) => [...Object.values(site.flares), ...site.filters])) {
    if (module !== undefined) watched.add(resolve(config.folder, module));
  }
  const mocks = new MockServer(scenario.mocks, setup.mocks, usesBuiltInOrigin(scenario));
  await mocks.start();
  cleanUp.defer(() => mocks.stop());
  const node = new EdgeNode(
    await makePlan(config),
    { readConfig: async () => config, standalone: false },
    new LogOutput(true),
  );
  cleanUp.defer(() => node.stop());
  await node.start();
  await seed(scenario, subject);
  for (const step of scenario.steps) result.steps.push(await runStep(node, scenario, subject.host, step));
  result.faults.push(...mocks.faults);
}

/** Adds the files that it depends on to `watched`. */
export async function runScenario(file: string, given: Given, watched: Watched): Promise<Result> {
  const startedAt = performance.now();
  const result: Result = { file, name: file, outcome: "invalid", ms: 0, faults: [], steps: [] };
  watched.add(file);
  try {
    const scenario = completed(await readScenario(file), given);
    result.name = scenario.name ?? file;
    for (const source of [...scenario.sources, scenario.module, scenario.config]) if (source) watched.add(source);
    await play(scenario, given.setup, result, watched);
    const failed = result.faults.length > 0 || result.steps.some(({ differences }) => differences.length > 0);
    result.outcome = failed ? "failed" : scenario.steps.some(assertsSomething) ? "passed" : "empty";
    if (result.outcome === "empty")
      result.faults.push(
        `it asserts nothing; ${scenario.fixture ? `add "expected" in ${scenario.sources[1]}` : "give a step an expect"}`,
      );
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    result.faults.push(error.message);
  }
  return { ...result, ms: Math.round(performance.now() - startedAt) };
}
