import { Buffer } from "node:buffer";
import type { IncomingMessage } from "node:http";
import { join } from "node:path";
import process from "node:process";
import { localUrl, readAdminFile, TOKEN_FILE, URL_FILE } from "../admin/access.ts";
import { type Config, findConfig, loadConfig } from "../config/load.ts";
import { codeOf, messageOf, OperatorError, systemReason, UsageError } from "../errors.ts";
import { HttpClient } from "../http/client.ts";

const TIMEOUT_MS = 30_000;

/** How a command finds its node. */
export interface NodeOptions {
  config?: string;
  admin?: string;
}

/** The admin API of a running node. */
export class AdminClient {
  private constructor(
    private readonly url: URL,
    private readonly token: string,
  ) {}

  static async find({ config, admin }: NodeOptions): Promise<AdminClient> {
    if (admin === undefined) return AdminClient.of(await loadConfig(findConfig(config)));
    const url = URL.parse(/^\w+:\/\//.test(admin) ? admin : `http://${admin}`);
    if (!url || !/^https?:$/.test(url.protocol))
      throw new UsageError("--admin must be a URL, such as http://127.0.0.1:9080");
    const token = process.env.EDGED_TOKEN?.trim();
    if (!token || /[^\x21-\x7e]/.test(token))
      throw new UsageError("--admin needs the node's admin.token in $EDGED_TOKEN");
    return new AdminClient(url, token);
  }

  static async of({ node, admin }: Config): Promise<AdminClient> {
    const read = (name: string): Promise<string | undefined> =>
      readAdminFile(node.data_dir, name).catch((error) => {
        throw new OperatorError(
          `cannot read ${join(node.data_dir, name)}: ${systemReason(error)}; run this as the node's user`,
        );
      });
    const token = await read(TOKEN_FILE);
    if (token === undefined) throw new OperatorError(`no node has run in ${node.data_dir}; start it with "edged run"`);
    return new AdminClient(new URL((await read(URL_FILE)) ?? localUrl(admin.listen)), token);
  }

  get<Result>(path: string): Promise<Result> {
    return this.call("GET", path, undefined);
  }

  post<Result>(path: string, input: object = {}): Promise<Result> {
    return this.call("POST", path, JSON.stringify(input));
  }

  private async call<Result>(method: string, path: string, body: string | undefined): Promise<Result> {
    let response: IncomingMessage;
    let text: string;
    try {
      response = await this.send(method, path, body);
      text = Buffer.concat(await response.toArray()).toString();
    } catch (error) {
      const cause = codeOf(error) === "ECONNREFUSED" ? "nothing listens there; is the node running?" : messageOf(error);
      throw new OperatorError(`cannot reach the node at ${this.url.origin}: ${cause}`);
    }
    if (!response.headers["content-type"]?.startsWith("application/json")) {
      throw new OperatorError(
        `${this.url.origin} answered ${response.statusCode}, and is not the admin listener of an edged`,
      );
    }
    const answer = JSON.parse(text);
    if ((response.statusCode ?? 0) >= 400) throw new OperatorError(String(answer.error));
    return answer;
  }

  private send(method: string, path: string, body: string | undefined): Promise<IncomingMessage> {
    const headers = { authorization: `Bearer ${this.token}`, "content-type": "application/json" };
    const options = {
      method,
      path: this.url.pathname.replace(/\/$/, "") + path,
      headers,
      signal: AbortSignal.timeout(TIMEOUT_MS),
    };
    return new Promise((resolve, reject) => {
      new HttpClient(1).request(this.url, options).on("response", resolve).on("error", reject).end(body);
    });
  }
}
