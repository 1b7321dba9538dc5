/** Carries a guest's Redis commands and their replies byte for byte, which a client library would decode. */
import { Buffer } from "node:buffer";
import net from "node:net";
import querystring from "node:querystring";
import tls from "node:tls";
import { unbracketed } from "../../base/http/authority.ts";

/** These get no reply or several, change the protocol, or undo the login. */
const UNSHAREABLE = /^([PS]?(UN)?SUBSCRIBE|MONITOR|P?SYNC|REPLCONF|RESET|CLIENT REPLY|HELLO 3)(?= |$)/;
const LONGEST_NAME = 32;
const MAX_ERROR_LENGTH = 200;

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

/** The first `wanted` words of `query`, if it is a command: exactly one array, of bulk strings only. */
function wordsOf(query: Buffer, wanted: number): string[] | undefined {
  let offset = 0;
  const countAfter = (type: string): number => {
    const [line, given, count] = /^(.)(0|[1-9]\d{0,9})\r\n/.exec(query.toString("latin1", offset, offset + 13)) ?? [""];
    offset += line.length;
    return given === type ? Number(count) : Number.NaN;
  };
  const words: string[] = [];
  for (let left = countAfter("*"); left > 0; left--) {
    const length = countAfter("$");
    if (query[offset + length] !== 0x0d || query[offset + length + 1] !== 0x0a) return undefined;
    if (words.length < wanted) words.push(query.toString("latin1", offset, offset + Math.min(length, LONGEST_NAME)));
    offset += length + 2;
  }
  return words.length > 0 && offset === query.length ? words : undefined;
}

/** Why `query` may not go over a connection that requests share, where each command must get one reply in RESP2. */
export function objectionTo(query: Buffer): string | undefined {
  const words = wordsOf(query, 2);
  if (!words) return "the query is not one command in RESP";
  const name = UNSHAREABLE.exec(words.join(" ").toUpperCase())?.[0];
  return name && `${name} would disturb the other calls on the Redis connection, so it is not supported`;
}

export interface RedisLogin {
  username: string;
  password: string;
  database: string;
}

/** What is not given comes from `redis://username:password@host/database`. */
export function loginFor(url: URL, given: Partial<Record<keyof RedisLogin, string | undefined>>): RedisLogin {
  return {
    // A URL may hold a bare "%", for which `decodeURIComponent` throws.
    username: given.username || querystring.unescape(url.username),
    password: given.password || querystring.unescape(url.password),
    // Redis refuses leading zeros. Database 0 needs no SELECT, which the user may not be allowed.
    database: (given.database ?? url.pathname.slice(1)).replace(/^0+/, ""),
  };
}

/** A server that does not know a command quotes its arguments, and those of AUTH are secret. */
export function withoutArguments(serverError: string): string {
  return serverError.replace(/(unknown command \S*?),? with args.*/s, "$1");
}

function command(...words: string[]): Buffer {
  return Buffer.from(
    `*${words.length}\r\n${words.map((word) => `$${Buffer.byteLength(word)}\r\n${word}\r\n`).join("")}`,
  );
}

export interface RedisTarget extends RedisLogin {
  url: URL;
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
    const prepare = async (setting: string, ...words: string[]): Promise<void> => {
      const reply = await this.send(socket, command(...words));
      if (reply[0] !== 0x2d) return;
      const why = withoutArguments(reply.toString("utf8", 1, MAX_ERROR_LENGTH).trim());
      const cause = `the server refused ${words[0]} (${why}); check the ${setting}`;
      this.drop(socket, cause);
      throw new Error(cause);
    };
    this.ready = (async () => {
      if (password) await prepare("username and password", "AUTH", ...(username ? [username] : []), password);
      // For a `nopass` user. A refusal leaves the default user, as plugins that name a user to an open server expect.
      else if (username) await this.send(socket, command("AUTH", username, ""));
      if (database) await prepare("database", "SELECT", database);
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
        if (end > this.target.maxReplyBytes) break;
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
