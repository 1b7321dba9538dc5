/** Carries a guest's Redis commands and their replies byte for byte, which a client library would decode. */
import { Buffer } from "node:buffer";
import net from "node:net";
import tls from "node:tls";
import { unbracketed } from "../http/host.ts";

/** Where the RESP2 value at the start of `bytes` ends, or undefined while it is incomplete. Throws if it is not RESP2. */
export function respEnd(bytes: Buffer): number | undefined {
  let offset = 0;
  for (let values = 1; values > 0; values--) {
    const lineEnd = bytes.indexOf("\r\n", offset);
    if (lineEnd < 0) return undefined;
    const type = bytes.toString("latin1", offset, offset + 1);
    const count = bytes.toString("latin1", offset + 1, lineEnd);
    offset = lineEnd + 2;
    if ("+-:".includes(type)) continue;
    if (!"$*".includes(type) || !/^(-1|\d{1,10})$/.test(count)) throw new Error("it is not RESP2");
    if (count === "-1") continue;
    if (type === "*") values += Number(count);
    else offset += Number(count) + 2;
  }
  return offset <= bytes.length ? offset : undefined;
}

function command(...words: string[]): Buffer {
  return Buffer.from(
    `*${words.length}\r\n${words.map((word) => `$${Buffer.byteLength(word)}\r\n${word}\r\n`).join("")}`,
  );
}

export interface RedisTarget {
  url: URL;
  username: string;
  password: string;
  database: string;
  timeoutMs: number;
  maxReplyBytes: number;
}

/** One pipelined connection, opened on demand. Any failure fails all that wait on it, and the next call opens another. */
export class RedisLink {
  private socket: net.Socket | undefined;
  private waiting: PromiseWithResolvers<Buffer>[] = [];
  private received: Buffer = Buffer.alloc(0);
  private ready: Promise<void> = Promise.resolve();

  constructor(private readonly target: RedisTarget) {}

  async call(query: Uint8Array): Promise<Buffer> {
    const socket = this.socket ?? this.connect();
    const timer = setTimeout(
      () => this.drop(socket, `it took over ${this.target.timeoutMs} ms`),
      this.target.timeoutMs,
    );
    try {
      // A command must not run in another database than the one that was meant.
      await this.ready;
      return await this.send(socket, query);
    } finally {
      clearTimeout(timer);
    }
  }

  close(): void {
    if (this.socket) this.drop(this.socket, "the filter has stopped");
  }

  private connect(): net.Socket {
    const { url, username, password, database } = this.target;
    const address = { host: unbracketed(url.hostname), port: Number(url.port || 6379) };
    const socket =
      url.protocol === "rediss:"
        ? tls.connect({ ...address, servername: net.isIP(address.host) ? "" : address.host })
        : net.connect(address);
    this.socket = socket.setNoDelay(true);
    socket.on("data", (chunk: Buffer) => this.receive(socket, chunk));
    socket.on("error", (error) => this.drop(socket, error.message));
    socket.on("close", () => this.drop(socket, "the server closed the connection"));
    const prepare = async (...words: string[]): Promise<void> => {
      if ((await this.send(socket, command(...words)))[0] !== 0x2d) return;
      this.drop(socket, `the server refused ${words[0]}`);
      throw new Error(`the server refused ${words[0]}`);
    };
    this.ready = (async () => {
      if (password) await prepare("AUTH", ...(username ? [username] : []), password);
      if (database) await prepare("SELECT", database);
    })();
    return socket;
  }

  private send(socket: net.Socket, query: Uint8Array): Promise<Buffer> {
    if (socket !== this.socket) return Promise.reject(new Error("the connection was lost"));
    const reply = Promise.withResolvers<Buffer>();
    this.waiting.push(reply);
    socket.write(query);
    return reply.promise;
  }

  private receive(socket: net.Socket, chunk: Buffer): void {
    if (socket !== this.socket) return;
    this.received = Buffer.concat([this.received, chunk]);
    try {
      for (let end = respEnd(this.received); end !== undefined; end = respEnd(this.received)) {
        const reply = this.waiting.shift();
        if (!reply) throw new Error("the server spoke unasked");
        reply.resolve(this.received.subarray(0, end));
        this.received = this.received.subarray(end);
      }
      if (this.received.length > this.target.maxReplyBytes) throw new Error("the reply is over limits.fetch_bytes");
    } catch (error) {
      this.drop(socket, (error as Error).message);
    }
  }

  private drop(socket: net.Socket, cause: string): void {
    if (socket !== this.socket) return;
    socket.destroy();
    this.socket = undefined;
    this.received = Buffer.alloc(0);
    for (const reply of this.waiting.splice(0)) reply.reject(new Error(cause));
  }
}
