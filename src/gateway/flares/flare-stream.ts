import { bodyLength, discardRest, hollowBody } from "../../base/http/body.ts";
import { BodySink } from "../../base/http/body-sink.ts";
import { ChunkSource } from "../../base/http/chunk-source.ts";
import type { EdgeError } from "../../base/http/edge-error.ts";
import type { EdgeRequest, EdgeResponse } from "../../base/http/message.ts";
import type { RequestHead, Signal, StreamInput } from "../../guests/abi/events.ts";
import type { FlareRunner } from "../../guests/flares/runner.ts";

const CHUNK_BYTES = 64 * 1024;

/** Runs a flare that reads and writes its bodies as they move. Settles when the head of its response arrives. */
export function streamFlare(request: EdgeRequest, runner: FlareRunner, head: RequestHead): Promise<EdgeResponse> {
  const { promise, resolve, reject } = Promise.withResolvers<EdgeResponse>();
  const { body } = request;
  const sink = new BodySink();
  let feed: ((input: StreamInput) => void) | undefined;
  let [answered, broken] = [false, false];
  const breakOff = (): void => {
    broken = true;
    feed?.({ kind: "broken" });
  };
  const source = new ChunkSource(body, () => source.exhausted || breakOff());

  function listen(signal: Signal, reply: (input: StreamInput) => void): void {
    feed = reply;
    if (signal.kind === "pull") {
      if (broken) breakOff();
      else source.read(CHUNK_BYTES, (chunk) => reply({ kind: "data", ...chunk }));
      return;
    }
    sink.write(signal.bytes);
    if (signal.end) sink.end();
    if (signal.head) {
      const { status, headers, length } = signal.head;
      const content = sink.open(length);
      if (content && "stream" in content)
        content.stream.once("close", () => content.stream.readableEnded || breakOff());
      answered = true;
      const isHollow = request.method === "HEAD" && content === undefined;
      resolve({ status, headers, body: isHollow ? hollowBody(length) : content });
    }
    if (broken) breakOff();
    else if (!signal.end) sink.whenDrained(() => reply({ kind: "credit" }));
  }

  function fail(error: EdgeError): void {
    if (answered && !broken) {
      const fields = { error: error.code, request_id: request.id };
      runner.log.throttled(
        "broken-off",
        "error",
        `the flare failed after its response had begun: ${error.message}`,
        fields,
      );
    }
    reject(error);
    sink.abort();
  }

  request.client.onEnd((complete) => complete || breakOff());
  void runner
    .run({ kind: "http", ...head, body: bodyLength(body) === 0 ? undefined : "follows" }, request.client, listen)
    .catch(fail)
    .then(() => {
      source.detach();
      if (source.touched && body && "stream" in body) discardRest(body.stream);
    });
  return promise;
}
