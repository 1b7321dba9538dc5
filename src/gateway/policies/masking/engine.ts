import { isMapping } from "../../../base/json.ts";
import { CpuBudget } from "../../../guests/sandbox/budget.ts";
import { DeniedWords } from "./denied-words.ts";
import { ChatStream, rawStream, type StreamFilter } from "./event-stream.ts";
import { Masker, type MaskRule, type Originals, Restorer, TooCostly } from "./masks.ts";
import { mappingsIn, messageTexts, parseJson, type Slot, selector } from "./texts.ts";

/** Plain data, but for the regular expressions, which cross between threads too. */
export interface EngineConfig {
  deny_openai: boolean;
  deny_jsonpath: string[];
  deny_raw: boolean;
  words: string[];
  rules: MaskRule[];
}

/** What is remembered of a request for its response. */
export interface Exchange {
  scope: "openai" | "jsonpath" | "raw";
  /** The client has asked for events. */
  stream: boolean;
  originals: Originals;
}

/** `body` is present when it has changed. `failure` says why the body could not be screened. */
export interface Verdict {
  denied?: "openai" | "raw";
  body?: Uint8Array;
  failure?: string;
}

function decoded(bytes: Uint8Array): string | undefined {
  try {
    return new TextDecoder("utf-8", { fatal: true }).decode(bytes);
  } catch {
    return undefined;
  }
}

const encoded = (text: string): Uint8Array => new TextEncoder().encode(text);

/** The inside of the masking Worker, where all that takes time in proportion to a body is done. */
export class MaskingEngine {
  private readonly words: DeniedWords;
  private readonly masker: Masker;
  private readonly select: ReturnType<typeof selector>;
  private readonly streams = new Map<number, { filter: StreamFilter; decoder: TextDecoder }>();
  private budget = new CpuBudget(0);

  constructor(
    private readonly config: EngineConfig,
    hashKey: Uint8Array,
  ) {
    this.words = new DeniedWords(config.words);
    this.masker = new Masker(config.rules, hashKey);
    this.select = selector(config.deny_jsonpath);
  }

  /** Without an `exchange`, no scope applies. */
  request(bytes: Uint8Array, cpuMs: number): Verdict & { exchange?: Exchange } {
    return this.within(cpuMs, () => {
      const { deny_openai, deny_jsonpath, deny_raw } = this.config;
      const text = decoded(bytes);
      if (text === undefined) return {};
      const root = { value: deny_openai || deny_jsonpath.length > 0 ? parseJson(text) : undefined };
      const chat = deny_openai && isMapping(root.value) && Array.isArray(root.value.messages) ? root.value : undefined;
      const scope = chat ? "openai" : root.value !== undefined && deny_jsonpath.length > 0 ? "jsonpath" : "raw";
      if (scope === "raw" && !deny_raw) return {};
      if (scope === "raw") root.value = text;
      const exchange: Exchange = { scope, stream: chat?.stream === true, originals: new Map() };
      const slots: Slot[] = chat
        ? messageTexts(chat.messages)
        : scope === "raw"
          ? [[root, "value"]]
          : this.select(root);
      const mask = (input: string): string => this.masker.mask(input, exchange.originals, this.checkTime);
      return { exchange, ...this.screen(root, slots, scope, mask) };
    });
  }

  response({ scope, originals }: Exchange, bytes: Uint8Array, cpuMs: number): Verdict {
    return this.within(cpuMs, () => {
      const text = decoded(bytes);
      if (text === undefined) return {};
      const root = { value: parseJson(text) };
      const isJson = root.value !== undefined;
      if (scope === "openai" && isJson) {
        const messages = mappingsIn(isMapping(root.value) ? root.value.choices : []).map(({ message }) => message);
        const restorer = new Restorer(originals, this.checkTime);
        return this.screen(root, messageTexts(messages), scope, (input) => restorer.restore(input, true).text);
      }
      if (!this.config.deny_raw) return {};
      root.value = text;
      const restorer = this.rawRestorer({ scope, originals }, isJson);
      return this.screen(root, [[root, "value"]], "raw", (input) => restorer.restore(input, true).text);
    });
  }

  /** The first piece of a stream brings its `exchange`. `denied` is set from a denied word on. */
  events(id: number, exchange: Exchange | undefined, bytes: Uint8Array, end: boolean, cpuMs: number): Verdict {
    return this.within(cpuMs, () => {
      if (exchange) {
        const isChat = exchange.scope === "openai";
        const restorer = isChat ? new Restorer(exchange.originals, this.checkTime) : this.rawRestorer(exchange, true);
        const screening = { words: this.words, restorer, checkTime: this.checkTime };
        this.streams.set(id, {
          filter: isChat ? new ChatStream(screening) : rawStream(screening),
          decoder: new TextDecoder(),
        });
      }
      const stream = this.streams.get(id);
      if (!stream) throw new TooCostly("its Worker was replaced");
      const body = encoded(stream.filter.push(stream.decoder.decode(bytes, { stream: !end }), end));
      return stream.filter.denied ? { body, denied: "openai" } : { body };
    });
  }

  forget(id: number): void {
    this.streams.delete(id);
  }

  /** An original that was taken out of a JSON string needs its escapes again to go back into one. */
  private rawRestorer({ scope, originals }: Omit<Exchange, "stream">, intoJson: boolean): Restorer {
    const escaped = (original: string): string => JSON.stringify(original).slice(1, -1);
    return new Restorer(originals, this.checkTime, intoJson && scope !== "raw" ? escaped : undefined);
  }

  private screen(
    root: { value: unknown },
    slots: Slot[],
    scope: Exchange["scope"],
    change: (text: string) => string,
  ): Verdict {
    let changed = false;
    for (const [holder, key] of slots) {
      const text = holder[key] as string;
      if (this.words.check(text, 0, true, this.checkTime) === "denied")
        return { denied: scope === "openai" ? scope : "raw" };
      holder[key] = change(text);
      changed ||= holder[key] !== text;
    }
    return changed ? { body: encoded(scope === "raw" ? (root.value as string) : JSON.stringify(root.value)) } : {};
  }

  private within<T extends Verdict>(cpuMs: number, work: () => T): T | Verdict {
    // No step is excused, since one match can take most of a second.
    this.budget = new CpuBudget(cpuMs, false);
    this.budget.resume();
    try {
      return work();
    } catch (error) {
      // Another error's message might quote the body.
      return { failure: error instanceof TooCostly ? error.message : "it is nested too deeply, or too large" };
    }
  }

  private readonly checkTime = (): void => {
    if (this.budget.isExhausted()) throw new TooCostly("it took over 10 times limits.cpu_ms for each MiB");
  };
}
