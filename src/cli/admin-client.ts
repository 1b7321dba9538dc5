import { Buffer } from "node:buffer";
import type { IncomingMessage } from "node:http";
import { join } from "node:path";
import process from "node:process";
import { codeOf, messageOf, OperatorError, systemReason, UsageError } from "../base/errors.ts";
import { HttpClient } from "../base/http/client.ts";
import { findConfig, locateNode } from "../config/load.ts";
import { localUrl, readAdminFile, readAdminUrl, TOKEN_FILE, URL_FILE } from "../node/admin/access.ts";
import { type Input, type JsonOperation, type Operation, type Output, requestFor } from "../node/admin/api.ts";

const SILENCE_MS = 60_000;
/** A module may be pulled and then transpiled, for up to 120 s each. */
const LOADING_MS = 300_000;
/** How long these may rightly be silent. 0 is for any time. */
const PATIENCE_MS: Partial<Record<Operation, number>> = {
  logs: 0,
  snapshot: 0,
  reload: LOADING_MS,
  uploadModule: LOADING_MS,
  deploy: LOADING_MS,
};

/** How a command finds its node. */
export interface NodeOptions {
  config?: string;
  admin?: string;
}

export interface ReportOptions extends NodeOptions {
  json?: boolean;
}

/** The admin API of a running node. */
export class AdminClient {
  private readonly http = new HttpClient(1, false);

  private constructor(
    readonly url: URL,
    private readonly token: string,
  ) {}

  static async find({ config, admin }: NodeOptions): Promise<AdminClient> {
    if (admin === undefined) return AdminClient.ofConfig(findConfig(config));
    const url = URL.parse(/^\w+:\/\//.test(admin) ? admin : `http://${admin}`);
    if (!url || !/^https?:$/.test(url.protocol))
      throw new UsageError("--admin must be a URL, such as http://127.0.0.1:9080");
    const token = process.env.EDGED_TOKEN?.trim();
    if (!token || /[^\x21-\x7e]/.test(token))
      throw new UsageError("--admin needs the node's admin.token in $EDGED_TOKEN");
    return new AdminClient(url, token);
  }

  private static async ofConfig(path: string): Promise<AdminClient> {
    const { directory, admin } = await locateNode(path).catch((error) => {
      if (!(error instanceof UsageError)) throw error;
      throw new UsageError(
        `${error.message}\nwithout the file, give --admin URL, and the node's admin.token in $EDGED_TOKEN`,
      );
    });
    return AdminClient.ofDirectory(directory, admin);
  }

  /** `admin` is the configured address, for a node that has not said where it listens. */
  static async ofDirectory(directory: string, admin: string): Promise<AdminClient> {
    const read = (name: string, reading: Promise<string | undefined>): Promise<string | undefined> =>
      reading.catch((error) => {
        throw new OperatorError(
          `cannot read ${join(directory, name)}: ${systemReason(error)}; run this as the node's user`,
        );
      });
    const [token, url] = [
      await read(TOKEN_FILE, readAdminFile(directory, TOKEN_FILE)),
      await read(URL_FILE, readAdminUrl(directory)),
    ];
    if (token !== undefined) return new AdminClient(new URL(url ?? localUrl(admin)), token);
    throw new OperatorError(
      url === undefined
        ? `no node has run in ${directory}; start it with "edged run"`
        : `${join(directory, TOKEN_FILE)} is gone; restart the node, which makes a new one`,
    );
  }

  async call<Name extends JsonOperation>(name: Name, input: Input<Name>, upload?: Uint8Array): Promise<Output<Name>> {
    return this.readJson(await this.open(name, input, upload)) as Promise<Output<Name>>;
  }

  /** The response of an operation that has succeeded. */
  async open<Name extends Operation>(name: Name, input: Input<Name>, upload?: Uint8Array): Promise<IncomingMessage> {
    const { method, path, json } = requestFor(name, input);
    const body = upload ?? Buffer.from(json ?? "");
    const type = upload ? "application/octet-stream" : "application/json";
    const headers = { authorization: `Bearer ${this.token}`, "content-type": type, "content-length": body.length };
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      const request = this.http.request(
        this.url,
        { method, path: this.url.pathname.replace(/\/$/, "") + path, headers },
        false,
      );
      const silenceMs = PATIENCE_MS[name] ?? SILENCE_MS;
      if (silenceMs > 0) request.setTimeout(silenceMs, () => request.destroy(new Error("it does not answer")));
      request
        .on("response", resolve)
        .on("error", (error) => reject(this.unreachable(error)))
        .end(body);
    });
    if (response.statusCode === 200) return response;
    const { error } = (await this.readJson(response)) as { error: unknown };
    const isMistake = response.statusCode === 400 || response.statusCode === 413;
    throw isMistake ? new UsageError(String(error)) : new OperatorError(String(error));
  }

  unreachable(error: unknown): OperatorError {
    const cause = codeOf(error) === "ECONNREFUSED" ? "nothing listens there; is the node running?" : messageOf(error);
    return new OperatorError(`cannot reach the node at ${this.url.origin}: ${cause}`);
  }

  private async readJson(response: IncomingMessage): Promise<unknown> {
    const chunks = await response.toArray().catch((error) => Promise.reject(this.unreachable(error)));
    try {
      return JSON.parse(Buffer.concat(chunks).toString());
    } catch {
      throw new OperatorError(
        `${this.url.origin} answered ${response.statusCode}, and is not the admin listener of an edged`,
      );
    }
  }
}
