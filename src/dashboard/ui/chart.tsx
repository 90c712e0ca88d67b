import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import uPlot from 'uplot';
import { Card, type Tone } from './parts.tsx';

interface ChartProps {
  title: string;
  /** What the lines come to, in words. */
  total: string;
  times: number[];
  lines: { label: string; tone: Tone; values: (number | null)[] }[];
  format(value: number): string;
}

const HEIGHT = 150;
const clock = (at: number, seconds: boolean): string =>
  new Date(at).toLocaleTimeString(undefined, { timeStyle: seconds ? 'medium' : 'short', hourCycle: 'h23' });

function options({ lines, format }: ChartProps, box: HTMLElement, point: (index?: number) => void): uPlot.Options {
  // Read at each drawing, since a canvas does not follow the colour scheme by itself.
  const colour = (name: string) => () => getComputedStyle(box).getPropertyValue(`--${name}`).trim();
  const axis = { stroke: colour('muted'), font: '11px system-ui, sans-serif', ticks: { show: false } };
  return {
    width: box.clientWidth,
    height: HEIGHT,
    ms: 1,
    padding: [10, 18, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false, y: false }, sync: { key: 'time' } },
    hooks: { setCursor: [({ cursor }) => point(cursor.idx ?? undefined)] },
    scales: { y: { range: (_plot, _least, most) => [0, most > 0 ? most * 1.15 : 1] } },
    axes: [
      {
        ...axis,
        size: 28,
        space: 46,
        grid: { show: false },
        values: (_plot, ticks, _axis, _space, step) => ticks.map((at) => clock(at, step < 60_000)),
      },
      {
        ...axis,
        size: 56,
        space: 32,
        grid: { stroke: colour('line'), width: 1 },
        values: (_plot, ticks) => ticks.map((tick) => (tick === 0 ? '0' : format(tick))),
      },
    ],
    series: [
      {},
      ...lines.map(({ tone }) => ({
        stroke: colour(tone),
        fill: () => `${colour(tone)()}1f`,
        width: 1.75,
        // A value between two gaps has no line to show it.
        points: {
          show: false,
          size: 4,
          fill: colour(tone),
          filter: ({ data }: uPlot, series: number) => {
            const has = (index: number) => typeof data[series]?.[index] === 'number';
            return Array.from(data[0], (_, index) => index).filter((at) => has(at) && !has(at - 1) && !has(at + 1));
          },
        },
      })),
    ],
  };
}

export function Chart(props: ChartProps) {
  const { title, total, times, lines, format } = props;
  const box = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot | null>(null);
  const [index, point] = useState<number | undefined>(undefined);

  useLayoutEffect(() => {
    const element = box.current as HTMLElement;
    const made = new uPlot(options(props, element, point), [[], ...lines.map(() => [])], element);
    const sizes = new ResizeObserver(() => made.setSize({ width: element.clientWidth, height: HEIGHT }));
    const scheme = matchMedia('(prefers-color-scheme: dark)');
    scheme.onchange = () => made.redraw();
    sizes.observe(element);
    plot.current = made;
    return () => {
      scheme.onchange = null;
      sizes.disconnect();
      made.destroy();
    };
  }, []);
  useLayoutEffect(() => plot.current?.setData([times, ...lines.map(({ values }) => values)]), [times, lines]);

  const at = index === undefined ? undefined : times[index];
  return (
    <Card title={title} aside={<span class="muted">{at === undefined ? total : clock(at, true)}</span>}>
      <div class="chart" ref={box} role="img" aria-label={`${title} over time: ${total}`} />
      <p class="legend">
        {lines.map(({ label, tone, values }) => {
          const value = index === undefined ? undefined : values[index];
          return (
            <span key={label} class={tone}>
              {label} {typeof value === 'number' && <b>{format(value)}</b>}
            </span>
          );
        })}
      </p>
    </Card>
  );
}
