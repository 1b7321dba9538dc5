import { hash } from "node:crypto";
import * as v from "valibot";
import { messageOf } from "../../../base/errors.ts";
import { EdgeError } from "../../../base/http/edge-error.ts";
import { text, whole } from "../../../config/fields.ts";
import { upstreamNamed } from "../../../config/upstreams.ts";
import { loginFor, type RedisLogin, withoutArguments } from "../../../guests/capabilities/redis.ts";
import { credential, milliseconds, orDefault } from "../fields.ts";
import type { PolicyHost } from "../policy-host.ts";

const LONGEST_RETRY_MS = 1000;

export function redisFields(keyPrefix: string) {
  const optional = orDefault(v.nullable(credential), null);
  return v.strictObject({
    service_name: v.pipe(
      v.string(),
      v.regex(/^([\w.-]+|\[[\da-fA-F:]+\])$/, "must be a host name with no port, or a name in upstreams"),
    ),
    service_port: orDefault(whole(0, 65_535), 0),
    username: optional,
    password: optional,
    timeout: orDefault(milliseconds, 1000),
    database: orDefault(whole(0), 0),
    key_prefix: orDefault(text, keyPrefix),
  });
}

export type RedisConfig = v.InferOutput<ReturnType<typeof redisFields>>;

interface Target extends RedisLogin {
  /** With no login, which the client would prefer to the one that it is given. */
  url: string;
  timeoutMs: number;
}

export function redisFor(config: RedisConfig, host: PolicyHost): Redis {
  const { service_name: name, service_port, database } = config;
  const port = service_port || (name.endsWith(".static") ? 80 : 6379);
  const named = upstreamNamed(host.surroundings.upstreams, `${name}:${port}`, name);
  const url = new URL(named ? named.href.replace(/^http/, "redis") : `redis://${name}:${port}`);
  const [username, password] = [config.username, config.password].map((given) =>
    given ? host.reveal(given)?.toString() : undefined,
  );
  const login = loginFor(url, { username, password, database: database > 0 ? `${database}` : undefined });
  const target = { url: `${url.protocol}//${url.host}`, ...login, timeoutMs: config.timeout };
  return host.keep(["redis", hash("sha256", JSON.stringify(target))], () => new Redis(target, host));
}

interface Connection {
  ready: Promise<unknown>;
  sendCommand(words: string[]): Promise<unknown>;
  destroy(): void;
}

/** One connection, opened on demand. It is replaced when it fails or falls silent, and no command waits for that. */
export class Redis {
  private connection: Promise<Connection> | undefined;
  private retryAt = 0;
  private retryMs = 0;

  constructor(
    private readonly target: Target,
    private readonly host: PolicyHost,
  ) {}

  /** Undefined if Redis fails, which is logged. */
  async send(...words: string[]): Promise<{ reply: unknown } | undefined> {
    const { host, target } = this;
    const { connections } = host.surroundings.limits;
    if (!this.connection && performance.now() < this.retryAt) return undefined;
    if (!host.counts.calls.tryAdd(connections)) {
      throw new EdgeError(
        "overloaded",
        `filter ${host.name}: ${connections} requests wait for Redis (limits.connections)`,
      );
    }
    this.connection ??= this.connect();
    const { connection } = this;
    const late = Promise.withResolvers<never>();
    let timer: ReturnType<typeof setTimeout> | undefined;
    try {
      const client = await connection;
      timer = setTimeout(() => {
        late.reject(new Error(`it took over ${target.timeoutMs} ms`));
        this.drop(connection);
      }, target.timeoutMs);
      const reply = await Promise.race([client.ready.then(() => client.sendCommand(words)), late.promise]);
      this.retryMs = 0;
      return { reply };
    } catch (error) {
      const cause = withoutArguments(messageOf(error));
      // After a failover the old primary keeps its connections, and only a new one reaches its successor.
      if (cause.includes("READONLY")) this.drop(connection);
      host.log.throttled("redis", "error", `Redis at ${new URL(target.url).host} failed: ${cause}`);
      return undefined;
    } finally {
      clearTimeout(timer);
      host.counts.calls.add(-1);
    }
  }

  close(): void {
    if (this.connection) this.drop(this.connection);
  }

  private connect(): Promise<Connection> {
    const { url, username, password, database, timeoutMs } = this.target;
    const connection: Promise<Connection> = import("@redis/client").then(({ createClient }) => {
      const { protocol, hostname } = new URL(url);
      // The client sends no server name by itself, and hosted servers choose their certificate by it.
      const named = protocol === "rediss:" && /^[^[]*[a-z]/i.test(hostname) && { servername: hostname };
      const socket = { connectTimeout: timeoutMs, reconnectStrategy: false, ...named } as const;
      const client = createClient({
        url,
        ...(username && { username }),
        ...(password && { password }),
        database: Number(database),
        socket,
        RESP: 2,
      });
      client.on("error", () => this.drop(connection));
      const ready = client.connect();
      ready.catch(() => this.drop(connection));
      return {
        ready,
        sendCommand: (words) => client.sendCommand(words),
        destroy: () => client.isOpen && client.destroy(),
      };
    });
    return connection;
  }

  private drop(connection: Promise<Connection>): void {
    if (this.connection !== connection) return;
    this.connection = undefined;
    this.retryAt = performance.now() + this.retryMs;
    this.retryMs = Math.min(2 * this.retryMs + 25, LONGEST_RETRY_MS);
    void connection.then((client) => client.destroy());
  }
}
