import type { JSX } from "preact";
import { useEffect, useRef } from "preact/hooks";
import uPlot from "uplot";
import { clock } from "./format.ts";

const HEIGHT = 190;
const WINDOW_SECONDS = 300;
const SHORTEST_WINDOW_SECONDS = 30;

interface ChartProps {
  title: string;
  times: number[];
  /** `colour` names a CSS variable. */
  lines: { label: string; colour: string; values: (number | null)[] }[];
  format(value: number): string;
}

/** Read at each drawing, so that the chart follows the theme. */
function themed(variable: string, opacity = 1): () => string {
  return () => {
    const probe = document.body.appendChild(document.createElement("i"));
    probe.style.color = `var(${variable})`;
    const { color } = getComputedStyle(probe);
    probe.remove();
    return color.replace(")", `, ${opacity})`).replace("rgb(", "rgba(");
  };
}

function optionsFor({ lines, format }: ChartProps, width: number): uPlot.Options {
  const axis = { stroke: themed("--muted"), font: "11px system-ui", ticks: { show: false } };
  return {
    width,
    height: HEIGHT,
    padding: [10, 28, 0, 0],
    cursor: { y: false, drag: { x: false } },
    scales: {
      x: {
        range: (_, min, max) => [Math.max(max - WINDOW_SECONDS, Math.min(min, max - SHORTEST_WINDOW_SECONDS)), max],
      },
      y: { range: (_, _min, max) => [0, max > 0 ? max * 1.15 : 1] },
    },
    axes: [
      {
        ...axis,
        size: 28,
        space: 90,
        grid: { show: false },
        values: (_, ticks) => ticks.map((time) => clock(time * 1000)),
      },
      { ...axis, size: 58, grid: { stroke: themed("--line"), width: 1 }, values: (_, ticks) => ticks.map(format) },
    ],
    series: [
      { label: "Time", value: (_, time) => (time ? clock(time * 1000) : "–") },
      ...lines.map(
        ({ label, colour }): uPlot.Series => ({
          label,
          stroke: themed(colour),
          fill: themed(colour, 0.1),
          width: 1.75,
          points: { show: false, filter: loneSamples },
          value: (_, value) => (value === null ? "–" : format(value)),
        }),
      ),
    ],
  };
}

/** A sample between two gaps has no line to show it. */
function loneSamples(chart: uPlot, series: number): number[] {
  const values = Array.from(chart.data[series] ?? []);
  return values.flatMap((value, index) =>
    value !== null && values[index - 1] == null && values[index + 1] == null ? [index] : [],
  );
}

export function Chart(props: ChartProps): JSX.Element {
  const container = useRef<HTMLDivElement>(null);
  const chart = useRef<uPlot>(null);
  useEffect(() => {
    const element = container.current as HTMLDivElement;
    const plot = new uPlot(optionsFor(props, element.clientWidth), [[]], element);
    chart.current = plot;
    const observer = new ResizeObserver(() => plot.setSize({ width: element.clientWidth, height: HEIGHT }));
    observer.observe(element);
    return () => {
      observer.disconnect();
      plot.destroy();
    };
  }, []);
  useEffect(() => chart.current?.setData([props.times, ...props.lines.map(({ values }) => values)]));
  return (
    <section class="card chart">
      <h2>{props.title}</h2>
      <div ref={container} />
    </section>
  );
}
