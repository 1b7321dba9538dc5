import type { JSX } from "preact";
import { useEffect, useState } from "preact/hooks";
import { parseJsonLine, printable } from "../../src/base/telemetry/format.ts";
import { isLogged, LOG_LEVELS, type LogLevel, type LogRecord } from "../../src/base/telemetry/log.ts";
import { open } from "../client.ts";
import { clock } from "../format.ts";
import { Badge, Page } from "../parts.tsx";

const MAX_KEPT = 2000;
const MAX_SHOWN = 300;
const REDRAW_MS = 250;
const RECONNECT_MS = 2000;
const TONES = { debug: "plain", info: "plain", warn: "warn", error: "bad" } as const;

interface Line extends LogRecord {
  id: number;
  /** The fields as text. */
  details: string;
}

let lastId = 0;

function lineOf(json: string): Line {
  const record = parseJsonLine(json);
  const details = Object.entries(record.fields).map(([name, value]) => `${name}=${value}`);
  return { ...record, id: ++lastId, message: printable(record.message), details: printable(details.join("  ")) };
}

/** Fills `lines` until `signal` aborts, and connects again whenever the stream ends. */
async function follow(lines: Line[], signal: AbortSignal): Promise<void> {
  while (!signal.aborted) {
    try {
      const { body } = await open("logs", { lines: "1000", follow: "true" }, { signal });
      const reader = (body as ReadableStream).pipeThrough(new TextDecoderStream()).getReader();
      lines.length = 0;
      let rest = "";
      for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
        const complete = (rest + chunk.value).split("\n");
        rest = complete.pop() ?? "";
        lines.push(...complete.slice(-MAX_KEPT).map(lineOf));
        lines.splice(0, lines.length - MAX_KEPT);
      }
    } catch {
      // The frame around this view says when the node cannot be reached.
    }
    await new Promise((resolve) => setTimeout(resolve, RECONNECT_MS));
  }
}

export function Logs(): JSX.Element {
  const [arrived] = useState<Line[]>([]);
  const [lines, setLines] = useState<Line[]>([]);
  const [filter, setFilter] = useState("");
  const [level, setLevel] = useState<LogLevel>("debug");
  const [paused, setPaused] = useState(false);
  useEffect(() => {
    const controller = new AbortController();
    void follow(arrived, controller.signal);
    return () => controller.abort();
  }, []);
  useEffect(() => {
    const redraw = (): void => setLines((shown) => (paused || shown.at(-1) === arrived.at(-1) ? shown : [...arrived]));
    const timer = setInterval(redraw, REDRAW_MS);
    return () => clearInterval(timer);
  }, [paused]);

  const words = filter.toLowerCase().split(/\s+/);
  const matches = (line: Line): boolean =>
    isLogged(line.level, level) &&
    words.every((word) => `${line.message} ${line.details}`.toLowerCase().includes(word));
  const shown = lines.filter(matches).slice(-MAX_SHOWN).reverse();
  return (
    <Page title="Log" about="This node's log as it is written, newest first.">
      <div class="toolbar">
        <input
          type="search"
          aria-label="Filter"
          placeholder="Filter by words, such as flare=hello"
          value={filter}
          onInput={(event) => setFilter(event.currentTarget.value)}
        />
        <select aria-label="Level" value={level} onChange={(event) => setLevel(event.currentTarget.value as LogLevel)}>
          {LOG_LEVELS.map((name) => (
            <option key={name} value={name}>
              {name === "debug" ? "all levels" : `${name} and above`}
            </option>
          ))}
        </select>
        <button type="button" onClick={() => setPaused(!paused)}>
          {paused ? "Resume" : "Pause"}
        </button>
      </div>
      <section class="card log">
        {shown.map(({ id, time, level: severity, message, details }) => (
          <div key={id} class="line">
            <time>{clock(time)}</time>
            <Badge tone={TONES[severity]}>{severity}</Badge>
            <p>
              {message} <span class="muted">{details}</span>
            </p>
          </div>
        ))}
        {shown.length === 0 && <p class="empty">No line matches.</p>}
      </section>
    </Page>
  );
}
