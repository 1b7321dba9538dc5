import { Buffer } from "node:buffer";
import type { AddressInfo, Server } from "node:net";
import { generateKeyPair, privateKeyFromProtobuf, privateKeyToProtobuf } from "@libp2p/crypto/keys";
import { type GossipSub, type GossipSubComponents, gossipsub, StrictNoSign } from "@libp2p/gossipsub";
import { type Connection, type Libp2p, type PrivateKey, type Stream, serviceDependencies } from "@libp2p/interface";
import { noise, pureJsCrypto } from "@libp2p/noise";
import { peerIdFromString } from "@libp2p/peer-id";
import { yamux } from "@libp2p/yamux";
import { createLibp2p } from "libp2p";
import { concat } from "../../../base/bytes.ts";
import { messageOf } from "../../../base/errors.ts";
import { listenFailure } from "../../../base/http/listen-failure.ts";
import type { Pipe, Transport } from "../environment.ts";
import { MAX_GOSSIP_BYTES, MAX_LINKS } from "../protocol.ts";
import { Gate } from "./gate.ts";
import { StreamPipe } from "./pipe.ts";
import { boundedWebSockets, toMultiaddrs } from "./websockets.ts";

/** Carries no version: that is in the first message, so that a mismatch can be explained. */
const STREAM_PROTOCOL = "/edged/peer";
const TOPIC = "edged";
const MESSAGE_ID_BYTES = 12;
/** For each address of a name, and how many of them may be silent before the dial as a whole is given up. */
const DIAL_TIMEOUT_MS = 5000;
const MAX_SILENT_ADDRESSES = 3;
/** What a stream may have in flight. It is also the largest Yamux frame, which holds up the other streams. */
const MAX_WINDOW_BYTES = 1024 * 1024;
/** Links, and callers that have not been admitted yet. */
const MAX_CONNECTIONS = 300;

export async function generateKey(): Promise<string> {
  return Buffer.from(privateKeyToProtobuf(await generateKeyPair("Ed25519"))).toString("base64");
}

function gossipService(gate: Gate): (components: GossipSubComponents) => GossipSub {
  const create = gossipsub({
    // Only members can gossip and they trust each other, so a signature on each message would buy nothing.
    globalSignaturePolicy: StrictNoSign,
    msgIdFn: ({ data }) => data.subarray(0, MESSAGE_ID_BYTES),
    allowedTopics: [TOPIC],
    allowPublishToZeroTopicPeers: true,
    fallbackToFloodsub: false,
    tagMeshPeers: false,
    // The overlay has already chosen few links, any of which may be a bridge, so all of them are in the mesh.
    D: MAX_LINKS,
    Dlo: MAX_LINKS,
    Dhi: MAX_LINKS,
    seenTTL: 30_000,
    maxInboundDataLength: 2 * MAX_GOSSIP_BYTES,
    idontwantMinDataSize: 16 * 1024,
    scoreParams: { IPColocationFactorWeight: 0, behaviourPenaltyWeight: 0 },
  });
  return ({ privateKey, peerId, peerStore, connectionManager, logger, registrar }) => {
    const gated = gate.wrap(registrar) as typeof registrar;
    const service = create({ privateKey, peerId, peerStore, connectionManager, logger, registrar: gated });
    // It would need the identify protocol to learn who can gossip, but here the gate tells it.
    return Object.assign(service, { [serviceDependencies]: [] });
  };
}

/** Identities, Noise, streams over WebSocket and gossipsub, all from libp2p. */
export class Libp2pTransport implements Transport {
  readonly id: string;

  private constructor(
    private readonly node: Libp2p<{ gossip: GossipSub }>,
    private readonly privateKey: PrivateKey,
    private readonly gate: Gate,
    /** The port that it listens on, if it does. */
    readonly port: number | undefined,
  ) {
    this.id = node.peerId.toString();
  }

  /** Without `listen` it can only dial. */
  static async open(key: string, listen?: string): Promise<Libp2pTransport> {
    const privateKey = privateKeyFromProtobuf(Buffer.from(key, "base64"));
    const gate = new Gate();
    let server: Server | undefined;
    let listenError: unknown;
    try {
      const addresses = listen === undefined ? [] : (await toMultiaddrs(listen)).slice(0, 1).map(String);
      const transport = boundedWebSockets((created) => {
        server = created.on("error", (error) => {
          listenError = error;
        });
      });
      const node = await createLibp2p({
        privateKey,
        addresses: { listen: addresses },
        transports: [transport],
        // Bun has no native ChaCha20-Poly1305, and hangs on larger messages without this.
        connectionEncrypters: [noise({ crypto: pureJsCrypto })],
        // Without the round trip that its keep-alive measures, Yamux never widens a window past 256 KiB.
        streamMuxers: [
          yamux({
            enableKeepAlive: true,
            maxInboundStreams: 8,
            streamOptions: { maxStreamWindowSize: MAX_WINDOW_BYTES },
          }),
        ],
        // Links have heartbeats of their own.
        connectionMonitor: { enabled: false },
        connectionManager: {
          maxConnections: MAX_CONNECTIONS,
          inboundConnectionThreshold: 100,
          maxIncomingPendingConnections: MAX_LINKS,
          addressDialTimeout: DIAL_TIMEOUT_MS,
        },
        services: { gossip: gossipService(gate) },
      });
      node.addEventListener("connection:open", ({ detail }) => gate.watch(detail));
      // libp2p notes every key that calls, and expires a note only on reading it. Nothing here needs them.
      node.addEventListener(
        "peer:update",
        ({ detail }) => void node.peerStore.delete(detail.peer.id).catch(() => undefined),
      );
      return new Libp2pTransport(node, privateKey, gate, (server?.address() as AddressInfo | undefined)?.port);
    } catch (error) {
      throw listen === undefined ? error : listenFailure(listen, "cluster.listen", listenError ?? error);
    }
  }

  listen(onPipe: (pipe: Pipe) => void, onGossip: (message: Uint8Array) => void): void {
    const { gossip } = this.node.services;
    gossip.addEventListener("message", ({ detail }) => onGossip(detail.data.subarray(MESSAGE_ID_BYTES)));
    gossip.subscribe(TOPIC);
    const accept = (stream: Stream, connection: Connection): void => onPipe(this.pipe(stream, connection));
    void this.node.handle(STREAM_PROTOCOL, accept, { maxInboundStreams: 1 });
  }

  async dial(peer: string, address: string): Promise<Pipe> {
    let signal: AbortSignal | undefined;
    let connection: Connection | undefined;
    try {
      const addresses = await toMultiaddrs(address);
      signal = AbortSignal.timeout(DIAL_TIMEOUT_MS * Math.min(addresses.length, MAX_SILENT_ADDRESSES));
      // Without its ID, so that a wrong node can be told from a failed handshake.
      connection = await this.node.dial(addresses, { signal, force: true });
      if (connection.remotePeer.toString() !== peer)
        throw new Error("another node than the expected one answers there");
      return this.pipe(await connection.newStream(STREAM_PROTOCOL, { signal }), connection);
    } catch (error) {
      connection?.abort(error as Error);
      if (connection) throw new Error(messageOf(error));
      throw new Error(signal?.aborted ? "it does not answer" : "no edged accepts connections there");
    }
  }

  publish(message: Uint8Array): void {
    const id = crypto.getRandomValues(new Uint8Array(MESSAGE_ID_BYTES));
    // Gossip may fail: digests show what was missed.
    this.node.services.gossip.publish(TOPIC, concat([id, message])).catch(() => undefined);
  }

  async sign(text: string): Promise<string> {
    return Buffer.from(await this.privateKey.sign(Buffer.from(text))).toString("base64");
  }

  async verify(signer: string, text: string, signature: string): Promise<boolean> {
    try {
      return (
        (await peerIdFromString(signer).publicKey?.verify(Buffer.from(text), Buffer.from(signature, "base64"))) ?? false
      );
    } catch {
      return false;
    }
  }

  async close(): Promise<void> {
    await this.node.stop();
  }

  private pipe(stream: Stream, connection: Connection): Pipe {
    return new StreamPipe(stream, connection, () => this.gate.admit(connection));
  }
}
