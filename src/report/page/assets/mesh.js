// The mesh: the load of each link, and how long packets and misses took.

const MOST_TILES = 64;
const PLAIN_UNITS = [''];

/** Each link's share of the cycles of its plane. */
const linkLoads = (mesh, plane) => plane.links.map(link => ({
  ...link, load: link.flits / Math.max(1, (view.run.cycles * plane.mhz) / mesh.megahertz),
}));

function drawLinks(drawing, mesh, links) {
  const { width, theme } = drawing;
  const pitch = Math.min(84, (width - 16) / mesh.columns, 560 / mesh.rows);
  const [half, gap, most] = [pitch * 0.21, pitch * 0.095, Math.max(0, maxOf(links, link => link.load))];
  drawing.legend([
    { name: `the busiest link, ${share(most, 1)} of its cycles`, colour: theme.more },
    { name: 'tile with a memory controller', colour: theme.less, hollow: true },
  ]);
  const [left, top] = [(width - pitch * mesh.columns) / 2, drawing.y];
  const centre = tile => [left + ((tile % mesh.columns) + 0.5) * pitch, top + (Math.floor(tile / mesh.columns) + 0.5) * pitch];
  const arrows = links.map(link => {
    const [[x, y], [toX, toY]] = [centre(link.from), centre(link.to)];
    const [dx, dy] = [Math.sign(toX - x), Math.sign(toY - y)];
    // Each keeps to the right of the line between its tiles.
    const at = (along, across) => [x + dx * along - dy * (gap + across), y + dy * along + dx * (gap + across)];
    const [start, end, side] = [half + 1, pitch - half - 1, gap * 0.85];
    const corners = [at(start, -side), at(end - gap, -side), at(end, 0), at(end - gap, side), at(start, side)];
    const d = `M${corners.map(corner => corner.map(round)).join('L')}z`;
    drawing.path(d, { fill: theme.more, 'fill-opacity': round(most > 0 ? link.load / most : 0), stroke: theme.grid, class: 'mesh-link' });
    return { link, middle: at(pitch / 2, 0) };
  });
  for (const tile of range(0, Math.min(MOST_TILES, mesh.columns * mesh.rows))) {
    const [[x, y], hasMemory] = [centre(tile), mesh.memory_controllers.includes(tile)];
    drawing.path(box(x - half, y - half, 2 * half, 2 * half),
      { fill: theme.paper, stroke: hasMemory ? theme.less : theme.faint, 'stroke-width': hasMemory ? 2.5 : 1 });
    if (pitch > 34) drawing.text(x, y, String(tile), 'middle');
  }
  drawing.y = top + pitch * mesh.rows;
  drawing.tipAt = (atX, atY) => {
    const distance = ({ middle: [x, y] }) => Math.hypot(x - atX, y - atY);
    const arrow = largest(arrows, it => -distance(it));
    if (!arrow || distance(arrow) > pitch / 3) return null;
    const { from, to, flits, load } = arrow.link;
    return [`Tile ${from} to ${to}`, `${counted(flits, 'flit')}, ${share(load, 1)} of its cycles`];
  };
}

/** Bars of even width, as far as most lie; the last has all that took longer. */
function drawLatency(drawing, latency, noun) {
  const { width, theme } = drawing;
  const reach = Math.min(latency.p99, 4 * latency.median);
  const step = Math.max(1, Math.ceil((reach + 1) / 60));
  const bars = range(0, Math.floor(reach / step) + 2).map(() => 0);
  for (const [cycles, times] of latency.counts) bars[Math.min(bars.length - 1, Math.floor(cycles / step))] += times;
  const percent = times => (100 * times) / latency.count;
  const yScale = axis(0, percent(maxOf(bars)), PLAIN_UNITS, 5);
  const across = [36 + Math.max(0, maxOf(yScale.ticks, tick => textWidth(tick.text))), width - 14];
  const down = [drawing.y + 4, drawing.y + 190];
  const y = drawing.yAxis(yScale, across, down, `% of ${noun}`);
  const x = drawing.xAxis(axis(0, bars.length * step, CYCLE_UNITS, width / 90, true), across, down, 'Cycles');
  const bar = (times, index) => box(x(index * step), y(0), Math.max(1, x(step) - x(0) - 1), y(percent(times)) - y(0));
  drawing.path(bars.slice(0, -1).map(bar).join(''), { fill: theme.less });
  drawing.path(bar(bars.at(-1), bars.length - 1), { fill: theme.more });
  drawing.remark(`Mean ${latency.mean.toFixed(1)}, median ${count(latency.median)}, 99% within ${count(latency.p99)}, `
    + `worst ${count(latency.worst)}. The last bar has all the longer ones.`);
  drawing.tipAt = atX => {
    const index = bars.findIndex((_, at) => x(at * step) <= atX && atX < x((at + 1) * step));
    if (index < 0) return null;
    const rest = index === bars.length - 1 ? ' or more' : step > 1 ? ` to ${count((index + 1) * step - 1)}` : '';
    return [`${count(index * step)}${rest} cycles`, `${count(bars[index])} ${noun}`];
  };
}

function meshSection() {
  const { detail } = view.run;
  if (!detail) return note(ONLY_TOTALS);
  const { mesh } = detail;
  if (!mesh) return note('This machine has no mesh.');
  const planes = mesh.planes.map((plane, index) => figure({
    id: `links-${index}`, of: view.run,
    title: `Link load${mesh.planes.length > 1 ? `, plane ${index}` : ''}: ${plane.flit_bits} bits at ${plane.mhz} MHz`,
    draw: drawing => drawLinks(drawing, mesh, linkLoads(mesh, plane)),
  }));
  const latencies = [['packet', 'packets', mesh.packet_latency], ['miss', 'misses', mesh.miss_latency]]
    .filter(([, , latency]) => latency.count > 0)
    .map(([name, noun, latency]) => figure({
      id: `${name}-latency`, of: view.run, title: `${capital(name)} latency`, draw: drawing => drawLatency(drawing, latency, noun),
    }));
  return [
    columnsOf(planes),
    columnsOf(latencies),
    note('A packet counts from its sending until its last flit has arrived. A miss is any request that a core waited for, ',
      'those of fetches, page walks and the kernel too.'),
  ];
}
