// Bars and scatter plots.

/**
 * A bar for each of `rows`: a `name`, a `label` for its end, and `pieces`, each with a `name`, a
 * `colour` and a `value` in picojoules. Negative pieces go to the left. A row's `net` is marked.
 */
function drawBars(drawing, rows, title, show = energy) {
  const { width, theme } = drawing;
  const names = rows.map(row => wrapped(row.name, width * 0.32, /(?<=, )| (?=\()/));
  const left = 16 + Math.max(0, maxOf(names.flat(), textWidth));
  const right = width - 16 - Math.max(0, maxOf(rows, row => textWidth(row.label)));
  const reach = (row, sign) => sumOf(row.pieces, piece => (piece.value * sign > 0 ? piece.value : 0));
  const [low, high] = [Math.min(0, minOf(rows, row => reach(row, -1))), Math.max(0, maxOf(rows, row => reach(row, 1)))];
  const scale = axis(low * 1.03, high * 1.03, ENERGY_UNITS, (right - left) / 55, true);
  const pitch = Math.max(28, 14 * maxOf(names, lines => lines.length) + 8);
  const [top, bottom] = [drawing.y, drawing.y + rows.length * pitch + 4];
  const x = drawing.xAxis(scale, [left, right], [top, bottom], title);

  rows.forEach((row, index) => {
    const y = top + (index + 0.5) * pitch;
    names[index].forEach((line, at, all) => drawing.text(left - 8, y + 14 * (at - (all.length - 1) / 2), line, 'end'));
    const ends = [0, 0];
    for (const { value, colour } of row.pieces.filter(piece => piece.value)) {
      const side = Number(value > 0);
      const from = x(ends[side]);
      ends[side] += value;
      drawing.path(box(from, y - 8, x(ends[side]) - from, 16), { fill: colour });
    }
    if (row.net !== undefined) drawing.path(marker(3, x(row.net), y), { fill: theme.ink, stroke: theme.paper });
    drawing.text(low < 0 ? right + 8 : x(ends[1]) + 6, y, row.label);
  });
  drawing.rule(x(0), top, x(0), bottom, theme.faint);
  drawing.tipAt = (_, y) => {
    const row = rows[Math.floor((y - top) / pitch)];
    return row && [row.name, ...row.pieces.filter(piece => piece.value).map(piece => `${piece.name}: ${show(piece.value)}`)];
  };
}

const partPieces = (theme, parts, value) =>
  partKeys(theme, parts).map((key, index) => ({ ...key, value: value(parts[index]) }));

/** The points that no other beats in both `x` and `y`, from the left. */
function front(points) {
  const best = [];
  for (const point of [...points].sort((a, b) => a.x - b.x || a.y - b.y)) {
    const last = best.at(-1);
    if (!last || point.y < last.y || (point.y === last.y && point.x === last.x)) best.push(point);
  }
  return best;
}

/**
 * Energy against `xName`. A point has `x`, `y`, a `series`, its `tip` and what to do on a `pick`.
 * One that is `flawed` is hollow, and takes no part in the front.
 */
function drawScatter(drawing, points, seriesNames, xName, xUnits) {
  const { width, theme } = drawing;
  const colour = series => theme.series[series % theme.series.length];
  const best = front(points.filter(point => !point.flawed));
  drawing.legend([
    ...seriesNames.map((name, series) => ({ name, colour: colour(series), shape: series })),
    best.length > 1 && { name: 'Pareto front', colour: theme.faint, line: { dash: '4 3' } },
    points.some(point => point.flawed) && { name: 'incomplete or with violations', colour: theme.faint, shape: 0, hollow: true },
  ].filter(Boolean));

  const padded = (value, units, most) => {
    const [low, high] = [minOf(points, value), maxOf(points, value)];
    return axis(Math.max(0, low - (high - low) * 0.07), high + (high - low) * 0.07, units, most, true);
  };
  const yScale = padded(point => point.y, ENERGY_UNITS, 7);
  const across = [36 + Math.max(0, maxOf(yScale.ticks, tick => textWidth(tick.text))), width - 14];
  const down = [drawing.y + 4, drawing.y + Math.min(340, Math.max(230, width * 0.42))];
  const y = drawing.yAxis(yScale, across, down, 'Total energy');
  const x = drawing.xAxis(padded(point => point.x, xUnits, width / 90), across, down, xName);
  drawing.rule(across[0], down[0], across[0], down[1], theme.faint);

  const steps = best.map((point, index) => (index ? `H${round(x(point.x))}V` : `M${round(x(point.x))},`) + round(y(point.y)));
  if (best.length > 1) drawing.path(steps.join(''), { fill: 'none', stroke: theme.faint, 'stroke-dasharray': '4 3' });
  const radius = points.length > 300 ? 2.5 : 5;
  seriesNames.forEach((_, series) => {
    const marks = flawed => points.filter(point => point.series === series && point.flawed === flawed)
      .map(point => marker(series, x(point.x), y(point.y), radius)).join('');
    drawing.path(marks(false), { fill: colour(series), 'fill-opacity': 0.85, stroke: theme.paper, 'stroke-width': 0.5 });
    drawing.path(marks(true), { fill: 'none', stroke: colour(series), 'stroke-width': 1.5 });
  });

  const nearest = (atX, atY) => {
    const distance = point => Math.hypot(x(point.x) - atX, y(point.y) - atY);
    const point = largest(points, it => -distance(it));
    return point && distance(point) < 20 ? point : null;
  };
  drawing.tipAt = (atX, atY) => nearest(atX, atY)?.tip();
  drawing.onPick = (atX, atY) => nearest(atX, atY)?.pick();
}
