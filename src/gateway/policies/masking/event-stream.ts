/** Checks and restores a server-sent stream as it arrives, holding back only what is still undecided. */
import { isMapping } from "../../../base/json.ts";
import type { DeniedWords } from "./denied-words.ts";
import { type Restorer, TooCostly } from "./masks.ts";
import { mappingsIn, parseJson, TEXT_FIELDS } from "./texts.ts";

/** Of the text already sent, to tell where the next token starts. */
const CONTEXT_LENGTH = 32;
const MAX_EVENT_CHARACTERS = 4 * 1024 * 1024;
const MAX_CHOICES = 256;

export interface Screening {
  words: DeniedWords;
  restorer: Restorer;
  checkTime(): void;
}

/** One text that comes in pieces. */
class Lane {
  denied = false;
  private context = "";
  private unchecked = "";
  private unrestored = "";

  constructor(private readonly screening: Screening) {}

  /** Returns what may be sent. */
  push(piece: string, complete: boolean): string {
    const { words, restorer, checkTime } = this.screening;
    const text = this.context + this.unchecked + piece;
    const clean = this.denied ? "denied" : words.check(text, this.context.length, complete, checkTime);
    if (clean === "denied") {
      this.denied = true;
      return "";
    }
    const restored = restorer.restore(this.unrestored + text.slice(this.context.length, clean), complete);
    this.context = complete ? "" : text.slice(Math.max(0, clean - CONTEXT_LENGTH), clean);
    this.unchecked = text.slice(clean);
    this.unrestored = restored.rest;
    return restored.text;
  }
}

export interface StreamFilter {
  readonly denied: boolean;
  push(text: string, end: boolean): string;
}

/** For the raw scope, in which the stream is one text. */
export function rawStream(screening: Screening): StreamFilter {
  return new Lane(screening);
}

type Field = (typeof TEXT_FIELDS)[number];

export class ChatStream implements StreamFilter {
  denied = false;
  private buffer = "";
  private readonly choices = new Map<unknown, { lane: Lane; field: Field }>();
  /** The last event's fields but for its choices, for the events that carry what was held back. */
  private envelope: object = {};

  constructor(private readonly screening: Screening) {}

  push(text: string, end: boolean): string {
    // A last CR may be half of a line break.
    const events = (this.buffer + text).replace(/\r\n|\r(?!$)/g, "\n").split("\n\n");
    this.buffer = events.pop() ?? "";
    if (this.buffer.length > MAX_EVENT_CHARACTERS) throw new TooCostly("an event is too large");
    if (end && this.buffer.trim() !== "") events.push(this.buffer.trimEnd());
    return events.map((event) => this.rewrite(event)).join("") + (end ? this.flushAll() : "");
  }

  private rewrite(event: string): string {
    const lines = event.split("\n");
    const isData = (line: string): boolean => line.startsWith("data:");
    const data = lines
      .filter(isData)
      .map((line) => line.slice("data:".length).trimStart())
      .join("\n");
    if (data.trim() === "[DONE]") return `${this.flushAll()}${event}\n\n`;
    const chunk = parseJson(data);
    if (!isMapping(chunk) || !Array.isArray(chunk.choices)) return `${event}\n\n`;
    const { choices, usage: _usage, ...envelope } = chunk;
    this.envelope = envelope;
    const before = mappingsIn(choices)
      .map((choice) => this.rewriteChoice(choice))
      .join("");
    const prefix = /^data: ?/m.exec(event)?.[0];
    return `${before}${[...lines.filter((line) => !isData(line)), prefix + JSON.stringify(chunk)].join("\n")}\n\n`;
  }

  /** Edits `choice`. Returns the events that must go before it. */
  private rewriteChoice(choice: Record<string, unknown>): string {
    const index = choice.index ?? 0;
    const delta = isMapping(choice.delta) ? choice.delta : {};
    let before = "";
    for (const field of TEXT_FIELDS) {
      const piece = delta[field];
      if (typeof piece !== "string" || piece === "") continue;
      const other = this.choices.get(index)?.field ?? field;
      if (other !== field && delta[other]) delta[other] += this.flush(index);
      else if (other !== field) before += this.eventOf(index, other, this.flush(index));
      const state = this.choices.get(index) ?? { lane: new Lane(this.screening), field };
      if (this.choices.set(index, state).size > MAX_CHOICES) throw new TooCostly("a stream has too many choices");
      delta[field] = this.admitted(state.lane, piece, false);
    }
    const field = this.choices.get(index)?.field;
    const rest = field && choice.finish_reason ? this.flush(index) : "";
    if (field && rest)
      choice.delta = { ...delta, [field]: (typeof delta[field] === "string" ? delta[field] : "") + rest };
    return before;
  }

  private admitted(lane: Lane, piece: string, complete: boolean): string {
    const text = this.denied ? "" : lane.push(piece, complete);
    this.denied ||= lane.denied;
    return text;
  }

  private flush(index: unknown): string {
    const state = this.choices.get(index);
    this.choices.delete(index);
    return state ? this.admitted(state.lane, "", true) : "";
  }

  private flushAll(): string {
    return [...this.choices].map(([index, { field }]) => this.eventOf(index, field, this.flush(index))).join("");
  }

  private eventOf(index: unknown, field: Field, text: string): string {
    return text && `data: ${JSON.stringify({ ...this.envelope, choices: [{ index, delta: { [field]: text } }] })}\n\n`;
  }
}
