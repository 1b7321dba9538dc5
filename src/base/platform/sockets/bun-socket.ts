/** Plain TCP and Unix sockets on Bun's own API, which takes a fifth less CPU for a request than its `node:net`. */

import { openLibc } from "../libc.ts";
import { disposeOf } from "./read-buffers.ts";
import {
  type Endpoint,
  endpointOf,
  KEEP_ALIVE_MS,
  LISTEN_BACKLOG,
  type ListenOptions,
  Socket,
  type SocketServer,
} from "./socket.ts";

type Native = Bun.Socket<BunSocket | undefined>;

class BunSocket extends Socket {
  constructor(private readonly native: Native) {
    super(true);
    native.data = this;
  }

  get remote(): Endpoint {
    return endpointOf(this.native.remoteAddress, this.native.remotePort);
  }

  get local(): Endpoint {
    return endpointOf(this.native.localAddress, this.native.localPort);
  }

  get alpn(): undefined {
    return undefined;
  }

  protected transmit(bytes: Uint8Array, length: number): number {
    const taken = this.native.write(bytes, 0, length);
    // The peer has gone. Reading reports that, after whatever the peer had sent.
    this.wasReset ||= taken < 0;
    if (taken < 0) return length;
    this.blocked = taken < length;
    if (taken === bytes.length) disposeOf(bytes);
    return taken;
  }

  protected setReading(reading: boolean): void {
    if (reading) this.native.resume();
    else this.native.pause();
  }

  protected finish(sent: () => void): void {
    this.native.shutdown();
    sent();
  }

  protected release(abruptly: boolean): void {
    if (abruptly) this.native.terminate();
    else this.native.close();
  }
}

const EVENTS: Bun.SocketHandler<BunSocket | undefined> = {
  data: (native, bytes) => native.data?.received(bytes),
  drain: (native) => native.data?.writable(),
  end: (native) => native.data?.ended(),
  close: (native, error) => native.data?.lost(error ?? undefined),
  error: (native, error) => native.data?.lost(error),
};

export async function listenOnBun(options: ListenOptions, accept: (socket: Socket) => void): Promise<SocketServer> {
  const { host: hostname, port, reusePort } = options;
  const open = (native: Native): void => {
    native.setKeepAlive(true, KEEP_ALIVE_MS);
    accept(new BunSocket(native));
  };
  const settings = { hostname, port, reusePort, exclusive: !reusePort, allowHalfOpen: true };
  // Bun's types lack these two members.
  const server = Bun.listen({ ...settings, socket: { ...EVENTS, open } }) as Bun.TCPSocketListener<undefined> & {
    fd: number;
    getsockname(into: Partial<Endpoint>): void;
  };
  // Bun has no setting for the queue of connections, which it leaves at 512. A second call changes only that.
  using libc = await openLibc();
  libc.listen(server.fd, LISTEN_BACKLOG);
  const bound = { address: hostname, port };
  server.getsockname(bound);
  return { bound, close: () => server.stop() };
}

/** Calls `opened` before any event of the socket. The attempt cannot be given up. */
export async function connectOnBun(
  target: { host: string; port: number; path: string | undefined },
  opened: (socket: Socket) => void,
): Promise<void> {
  const options = {
    allowHalfOpen: true,
    socket: { ...EVENTS, open: (native: Native) => opened(new BunSocket(native)) },
  };
  try {
    if (target.path === undefined) await Bun.connect({ ...options, hostname: target.host, port: target.port });
    else await Bun.connect({ ...options, unix: target.path });
  } catch (error) {
    // Bun's message is "Failed to connect", whatever the cause.
    const { code, message } = error as NodeJS.ErrnoException;
    throw code && !message.includes(code) ? new Error(`connect ${code}`) : error;
  }
}
