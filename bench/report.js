const format = (value) =>
  value.toLocaleString(
    'en-US',
    Math.abs(value) < 1000 ? { maximumSignificantDigits: 4 } : { maximumFractionDigits: 0 },
  );

function summarise(values) {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return { median: (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2, min: sorted[0], max: sorted.at(-1) };
}

function printTable(rows) {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  for (const row of rows) {
    const cells = row.map((cell, column) => (column === 0 ? cell.padEnd(widths[0]) : cell.padStart(widths[column])));
    console.log(`  ${cells.join('   ')}`);
  }
}

/** Prints a table for each unit and a line for each target, and returns whether each target was met. */
export function report({ targets }, samples) {
  const names = Object.keys(samples);
  const units = Object.keys(samples[names[0]][0]);
  const figures = (name, unit = units[0]) => summarise(samples[name].map((sample) => sample[unit]));

  for (const unit of units) {
    const rows = names.map((name) => {
      const { median, min, max } = figures(name, unit);
      const ratio = figures(names[0], unit).median / median;
      return [
        name,
        format(median),
        `${format(min)} to ${format(max)}`,
        ratio > 0 && ratio < Infinity ? ratio.toFixed(2) : '-',
      ];
    });
    printTable([[unit, 'median', 'spread', 'first ÷ this'], ...rows]);
  }

  return targets.map(({ text, value, atLeast, atMost }) => {
    const measured = value(figures);
    const met = atMost === undefined ? measured >= atLeast : measured <= atMost;
    const bound = atMost === undefined ? `at least ${format(atLeast)}` : `at most ${format(atMost)}`;
    console.log(`  ${met ? 'met   ' : 'MISSED'} ${text}: ${format(measured)} (${bound})`);
    return met;
  });
}
