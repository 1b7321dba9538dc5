import { Buffer } from "node:buffer";
import {
  asPairs,
  endToEndHeaders,
  getHeader,
  type HeaderList,
  omitHeaders,
  withLowerCaseNames,
} from "../../base/http/headers.ts";
import { type EdgeRequest, type EdgeResponse, failureResponse } from "../../base/http/message.ts";
import { BUILT_IN_ORIGIN, isProxied, setMockRouting, TARGET_HEADER } from "../../base/http/mock-routing.ts";
import { readBody } from "../../base/http/read-body.ts";
import { matchesUrl, parseUrlPattern } from "../../base/http/url-pattern.ts";
import { Logger } from "../../base/telemetry/log.ts";
import { Listener } from "../../gateway/server/listener.ts";
import { headerList, type Mock } from "./scenario.ts";

const BODY_LIMITS = {
  maxBytes: 64 * 1024 * 1024,
  timeoutMs: 60_000,
  tooLarge: "the body is too large for a mock",
  late: "the body is late",
};

function answer(status: number, type: string, body: string): EdgeResponse {
  return { status, headers: ["content-type", type], body: Buffer.from(body) };
}

/** FastEdge's built-in origin, which describes the request unless its `x-debugger-*` headers say otherwise. */
function builtIn(method: string, url: URL, all: HeaderList, body: string): EdgeResponse {
  const [status = "200", content] = ["status", "content"].map((name) => getHeader(all, `x-debugger-${name}`));
  if (!/^[2-5]\d\d$/.test(status)) return answer(400, "text/plain", "x-debugger-status must be from 200 to 599\n");
  if (content === "status-only") return answer(Number(status), "text/plain", "");
  if (content === "body-only") return answer(Number(status), getHeader(all, "content-type") ?? "text/plain", body);
  const headers = withLowerCaseNames(
    omitHeaders(all, (name) => name.startsWith("x-debugger-") || name === TARGET_HEADER),
  );
  const reqHeaders = Object.fromEntries(asPairs(headers).map(([name]) => [name, getHeader(headers, name)]));
  return answer(
    Number(status),
    "application/json",
    JSON.stringify({
      method,
      reqHeaders,
      reqBody: body,
      requestUrl: `${url.protocol}//${getHeader(all, "host")}${url.pathname}${url.search}`,
    }),
  );
}

/** Stands in for the servers that one scenario's node calls. */
export class MockServer {
  private readonly listener = new Listener(
    (request) => this.serve(request).catch(failureResponse),
    new Logger(() => undefined),
  );
  private readonly called = new Set<Mock>();
  private readonly strays = new Set<string>();

  constructor(
    private readonly own: Mock[],
    /** Those of `--setup`, which any one scenario may leave uncalled. */
    private readonly shared: Mock[],
    /** The built-in origin takes what is proxied, wherever a filter has sent it. */
    private readonly isOrigin: boolean,
  ) {}

  get faults(): string[] {
    const uncalled = this.own.filter((mock) => !this.called.has(mock));
    return [
      ...Array.from(this.strays, (stray) => `no mock matches ${stray}`),
      ...uncalled.map(({ url }) => `the mock of ${url} was never called`),
    ];
  }

  async start(): Promise<void> {
    const port = Number((await this.listener.listen("127.0.0.1:0", "the mocks")).split(":").at(-1));
    setMockRouting({
      port,
      takes: this.own.length + this.shared.length > 0 ? "all" : this.isOrigin ? "proxied" : "none",
    });
  }

  async stop(): Promise<void> {
    setMockRouting(undefined);
    await this.listener.close();
  }

  private async serve({ method, path, query, headers, body }: EdgeRequest): Promise<EdgeResponse> {
    const url = new URL(getHeader(headers, TARGET_HEADER) + path + query);
    const content = Buffer.from(await readBody(body, BODY_LIMITS)).toString();
    const matching = [...this.own, ...this.shared].filter((mock) => {
      const pattern = parseUrlPattern(mock.url);
      return (mock.method ?? method) === method && pattern && matchesUrl(pattern, url);
    });
    // Several mocks of one URL answer in turn, and the last goes on answering.
    const turns = matching.filter((mock) => mock.url === matching[0]?.url);
    const mock = turns.find((candidate) => !this.called.has(candidate)) ?? turns.at(-1);
    if (mock) {
      this.called.add(mock);
      return { status: mock.status, headers: endToEndHeaders(headerList(mock.headers)), body: Buffer.from(mock.body) };
    }
    if (url.origin === BUILT_IN_ORIGIN || (this.isOrigin && isProxied(headers)))
      return builtIn(method, url, headers, content);
    if (this.strays.size < 20) this.strays.add(`${method} ${url.href}`);
    return answer(502, "text/plain", "No mock matches this request.\n");
  }
}
