import type { Connection, Stream } from "@libp2p/interface";
import { MAX_GOSSIP_BYTES } from "../protocol.ts";

/** The gossip that may wait for one neighbour. Repair makes up for what is dropped past it. */
const MAX_UNSENT_BYTES = 16 * MAX_GOSSIP_BYTES;

/** Calls `onEnd`, perhaps more than once, when either side closes or resets `stream`. */
export function whenEnded(stream: Stream, onEnd: (event: Event) => void): void {
  for (const event of ["close", "remoteCloseWrite"] as const) stream.addEventListener(event, onEnd);
}

/** gossipsub's `maxOutboundBufferSize` would reset the stream. An exception only makes it drop the message. */
function dropWhenFull(stream: Stream): void {
  const send = stream.send.bind(stream);
  stream.send = (data) => {
    if (stream.writeBufferLength + data.byteLength > MAX_UNSENT_BYTES) throw new Error("the neighbour is behind");
    return send(data);
  };
}

/**
 * `connection` as gossipsub gets it. gossipsub opens one stream to a peer and never a second, so `onLost` is told when
 * that ends or cannot be opened. It must not settle for one on a connection that is no longer current.
 */
export function forGossip(connection: Connection, isCurrent: () => boolean, onLost: () => void): Connection {
  const newStream: Connection["newStream"] = async (protocols, options) => {
    try {
      const stream = await connection.newStream(protocols, options);
      if (!isCurrent()) throw new Error("the connection has been replaced");
      dropWhenFull(stream);
      whenEnded(stream, onLost);
      return stream;
    } catch (error) {
      onLost();
      throw error;
    }
  };
  return Object.assign(Object.create(connection), { newStream });
}
