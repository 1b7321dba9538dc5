import { expect, test } from "bun:test";
import fc from "fast-check";
import { OperatorError } from "../../src/base/errors.ts";
import { parseDuration } from "../../src/cli/duration.ts";
import { Channel } from "../../src/fleet/cluster/channel.ts";
import { systemScheduler } from "../../src/fleet/cluster/environment.ts";
import { decodeMessage, encodeMessage, frameSchema, REQUESTS } from "../../src/fleet/cluster/protocol.ts";
import { decodeToken, encodeToken } from "../../src/fleet/cluster/token.ts";
import { decodeUntrusted, encodePlasma } from "../../src/stores/plasma-codec.ts";
import { forAll } from "../support/property.ts";

const invitation = { fleet: "f", peer: "12D3Koo", address: "[::1]:7946", secret: Buffer.alloc(16, 7) };
const token = encodeToken(invitation);

test("a token survives being wrapped over lines", () => {
  expect(decodeToken(` ${token.replace(/.{20}/g, "$&\r\n")}\n`)).toEqual(invitation);
});

test("a token that is cut short or has a character changed is refused", () =>
  forAll([fc.nat(token.length - 1), fc.constantFrom("A", "z", "0", "-", "é")], (at, character) => {
    expect(() => decodeToken(token.slice(0, at))).toThrow(at < 7 ? "not a token" : "truncated");
    const changed = token.slice(0, at) + character + token.slice(at + 1);
    if (changed !== token) expect(() => decodeToken(changed)).toThrow(OperatorError);
  }));

/** A channel whose every handler records that it was reached. */
function watchedChannel() {
  const watched = { sent: [], reached: [], closed: false };
  const pipe = {
    listen: (onFrame) => Object.assign(watched, { deliver: onFrame }),
    send: (frame) => watched.sent.push(decodeMessage(frameSchema, frame)),
    close: () => Object.assign(watched, { closed: true }),
  };
  const channel = new Channel(pipe, systemScheduler);
  const handler = (body) => watched.reached.push(body);
  channel.requests = Object.fromEntries(Object.keys(REQUESTS).map((type) => [type, handler]));
  channel.notices = { heartbeat: handler, goodbye: handler };
  return watched;
}

test("noise closes the channel and reaches no handler", () =>
  forAll([fc.uint8Array()], (bytes) => {
    const watched = watchedChannel();
    watched.deliver(bytes);
    expect([watched.closed, watched.reached]).toEqual([true, []]);
  }));

test("a well-framed request with any body is refused, and reaches no handler", () =>
  forAll([fc.constantFrom(...Object.keys(REQUESTS), "later", "constructor"), fc.jsonValue()], (type, body) => {
    const watched = watchedChannel();
    watched.deliver(encodeMessage({ kind: "request", id: 1, type, body }));
    expect([watched.sent[0]?.kind ?? "refusal", watched.reached]).toEqual(["refusal", []]);
  }));

test("unknown notices and fields are ignored", () => {
  const watched = watchedChannel();
  watched.deliver(encodeMessage({ kind: "notice", id: 0, type: "later", body: 1 }));
  watched.deliver(encodeMessage({ kind: "request", id: 1, type: "tree", body: { prefixes: [], more: 1 }, more: 1 }));
  expect([watched.closed, watched.reached]).toEqual([false, [{ prefixes: [] }]]);
});

test("a damaged plasma record is refused, or is one that encodes to the same bytes", () => {
  const tally = { time: 5, sum: 1n };
  const share = { replica: "0".repeat(16), opened: 1, counted: tally, cleared: tally };
  const intact = encodePlasma({ register: { time: 9, replica: share.replica, value: null }, shares: [share] });
  expect(decodeUntrusted(intact).shares).toEqual([share]);
  return forAll([fc.nat(intact.length - 1), fc.nat(255), fc.nat(3)], (at, byte, cut) => {
    const bytes = Buffer.from(intact.with(at, byte).subarray(0, intact.length - cut));
    const record = decodeUntrusted(bytes);
    if (record) expect([encodePlasma(record), Number.isSafeInteger(record.register?.time ?? 0)]).toEqual([bytes, true]);
  });
});

test("durations add up, and need a unit", () => {
  expect(["500ms", "90s", "1h30m", "1.5d"].map((text) => parseDuration(text, "--ttl"))).toEqual([
    500, 9e4, 54e5, 1296e5,
  ]);
  for (const text of ["", "60", "1 h", "-1s", "1w"])
    expect(() => parseDuration(text, "--ttl")).toThrow("--ttl must be");
});
