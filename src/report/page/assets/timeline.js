// A run over time: power, enabled tag bits, the kernel's events, and what ran on each core.

const [FEW_EVENT_LANES, MOST_EVENT_LANES] = [8, 64];
const MOST_CORE_LANES = 32;
const MOST_THREAD_KEYS = 8;
const LANE = 18;

/** Each core's spans of threads and of hot-spots, and its other milestones. */
function coreLanes(milestones, end) {
  const lanes = new Map();
  for (const { cycle, core, event, subject } of milestones) {
    if (!lanes.has(core)) lanes.set(core, { core, threads: [], hotSpots: [], marks: [] });
    const lane = lanes.get(core);
    const close = spans => spans.length > 0 && (spans.at(-1).to = Math.min(spans.at(-1).to, cycle));
    const span = { from: cycle, to: end, subject };
    if (event === 'switch' || event === 'idle') [lane.threads, lane.hotSpots].forEach(close);
    else if (event === 'hot-spot-entered' || event === 'hot-spot-left') close(lane.hotSpots);
    else lane.marks.push({ cycle, event, subject });
    if (event === 'switch') lane.threads.push(span);
    if (event === 'hot-spot-entered') lane.hotSpots.push(span);
  }
  return [...lanes.values()].sort((a, b) => a.core - b.core);
}

/** The panels of a timeline, which share an axis of time. */
class TimelineChart {
  constructor(drawing, timeline, eventLanes) {
    const { stretches, nanoseconds_per_cycle: period } = timeline;
    Object.assign(this, { drawing, timeline, stretches, theme: drawing.theme, tips: [] });
    this.kinds = Object.entries(timeline.events).sort((a, b) => sumOf(b[1]) - sumOf(a[1]));
    const rare = this.kinds.length > eventLanes ? this.kinds.slice(eventLanes - 1) : [];
    this.eventRows = this.kinds.slice(0, this.kinds.length - rare.length);
    const together = stretches.map((_, index) => sumOf(rare, ([, column]) => column[index] ?? 0));
    if (rare.length > 0) this.eventRows.push([`${count(rare.length)} other kinds`, together]);
    const widest = maxOf(this.eventRows, ([kind]) => textWidth(words(kind)));
    const gutter = maxOf(this.eventRows, ([, column]) => textWidth(count(sumOf(column))));
    this.across = [Math.min(Math.max(64, widest + 14), drawing.width * 0.3), drawing.width - Math.max(14, gutter + 12)];
    [this.start, this.end] = [stretches[0].start, stretches.at(-1).end];
    this.scale = axis(this.start * period, this.end * period, TIME_UNITS, drawing.width / 100, true);
    const onto = this.scale.onto(...this.across);
    this.x = cycle => onto(Math.min(Math.max(cycle, this.start), this.end) * period);
  }

  /** Makes room for a panel under its legend, and returns its top and bottom. */
  panel(keys, height, tip) {
    this.drawing.legend(keys, this.drawing.width < 520 ? 8 : this.across[0]);
    const down = [this.drawing.y + 2, this.drawing.y + 2 + height];
    this.drawing.xAxis(this.scale, this.across, down);
    this.drawing.y = down[1] + 14;
    this.tips.push({ down, tip });
    return (this.last = down);
  }

  label(text, y) {
    this.drawing.text(this.across[0] - 6, y, fitted(text, this.across[0] - 8), 'end', { fill: this.theme.faint });
  }

  power(shown) {
    const { drawing, stretches, x } = this;
    const layers = shown.filter(part => stretches.some(it => it.milliwatts[part] > 0));
    const closed = stretches.filter((it, index) => this.timeline.counted_cycles[index] < (it.end - it.start) * 0.99);
    const keys = partKeys(this.theme, layers);
    if (closed.length > 0) keys.push({ name: 'region of interest closed, at least in part', colour: this.theme.ink, line: { dash: '2 3' } });
    const down = this.panel(keys, 220, index => [
      `total: ${power(stretches[index].milliwatts[TOTAL])}`,
      ...layers.map(part => `${measureName(part)}: ${power(stretches[index].milliwatts[part])}`),
    ]);
    drawing.path(closed.map(it => `M${round(x(it.start))},${down[0]}H${round(x(it.end))}`).join(''),
      { stroke: this.theme.ink, 'stroke-width': 2, 'stroke-dasharray': '2 3' });
    const height = (stretch, depth) => sumOf(layers.slice(0, depth), part => stretch.milliwatts[part]);
    const scale = axis(0, 1.04 * maxOf(stretches, it => height(it, layers.length)), POWER_UNITS, 7, true);
    const y = drawing.yAxis(scale, this.across, down, 'Power');
    // Each layer covers the lower part of the one above it, which leaves no seams.
    for (let depth = layers.length; depth > 0; depth -= 1) {
      const steps = stretches.map(it => `V${round(y(height(it, depth)))}H${round(x(it.end))}`).join('');
      drawing.path(`M${round(x(this.start))},${down[1]}${steps}V${down[1]}z`, { fill: partColour(this.theme, layers[depth - 1]) });
    }
  }

  tagBits() {
    const caches = tagSeries(this.timeline);
    if (caches.length === 0) return;
    const keys = caches.map(({ name }, index) => ({ name, colour: this.theme.series[index % 8], line: { dash: index ? '5 3' : null } }));
    const down = this.panel(keys, 110, index => caches.map(({ name, means }) => `${name}: ${bits(means[index]) || 'no lookups'}`));
    const scale = axis(0, 1.1 * maxOf(caches.flatMap(it => it.means), mean => mean || 0), ['bits'], 5, true);
    const y = this.drawing.yAxis(scale, this.across, down, 'Enabled tag');
    caches.forEach(({ means }, cache) => {
      const steps = this.stretches.map((it, index) => {
        if (!Number.isFinite(means[index])) return '';
        const from = Number.isFinite(means[index - 1]) ? 'V' : `M${round(this.x(it.start))},`;
        return `${from}${round(y(means[index]))}H${round(this.x(it.end))}`;
      });
      const { colour, line } = keys[cache];
      this.drawing.path(steps.join(''), { fill: 'none', stroke: colour, 'stroke-width': 2, 'stroke-dasharray': line.dash });
    });
  }

  events() {
    const { drawing, stretches, x, eventRows: kinds } = this;
    if (kinds.length === 0) return;
    const key = { name: 'OS events, each row to its own scale', colour: this.theme.faint };
    const [top] = this.panel([key], kinds.length * LANE, index =>
      this.kinds.filter(([, column]) => column[index] > 0).map(([kind, column]) => `${words(kind)}: ${count(column[index])}`));
    kinds.forEach(([kind, column], lane) => {
      const base = top + (lane + 1) * LANE;
      const rates = stretches.map((it, index) => (column[index] ?? 0) / Math.max(1, it.end - it.start));
      const most = maxOf(rates);
      const bars = stretches.map((it, index) => (rates[index] > 0
        ? box(x(it.start), base, Math.max(1.5, x(it.end) - x(it.start)), -Math.max(2, ((LANE - 4) * rates[index]) / most)) : ''));
      drawing.rule(this.across[0], base, this.across[1], base);
      drawing.path(bars.join(''), { fill: this.theme.faint });
      this.label(words(kind), base - LANE / 2 + 1);
      drawing.text(drawing.width - 4, base - LANE / 2 + 1, count(sumOf(column)), 'end', { fill: this.theme.faint });
    });
  }

  cores() {
    const { drawing, theme, x, timeline: { milestones, milestones_left_out: leftOut } } = this;
    // Once the list is full nothing more is known of any core.
    const known = leftOut > 0 ? milestones.at(-1)?.cycle ?? this.start : this.end;
    this.lanes = coreLanes(milestones, known);
    const lanes = this.lanes.slice(0, MOST_CORE_LANES);
    if (lanes.length === 0) return;
    const threads = distinct(lanes.flatMap(lane => lane.threads.map(span => span.subject))).sort(collator.compare);
    const palette = theme.series.filter(colour => colour !== theme.ink);
    const colours = new Map(threads.map((thread, index) => [thread, palette[index % palette.length]]));
    const isWrong = mark => mark.event === 'violation';
    const keys = [
      ...(threads.length < MOST_THREAD_KEYS ? threads.map(name => ({ name, colour: colours.get(name) }))
        : [{ name: `${count(threads.length)} threads, whose colours repeat`, colour: palette[0] }]),
      lanes.some(lane => lane.hotSpots.length > 0) && { name: 'in a hot-spot', colour: theme.ink, line: {} },
      lanes.some(lane => !lane.marks.every(isWrong)) && { name: 'start, end or load', colour: theme.ink, shape: 0, hollow: true },
      lanes.some(lane => lane.marks.some(isWrong)) && { name: 'first of a violation', colour: theme.ink, shape: 2 },
      leftOut > 0 && { name: 'left out', colour: theme.grid },
    ].filter(Boolean);
    const pitch = LANE + 4;
    const [top, bottom] = this.panel(keys, lanes.length * pitch, (_, atX, depth) => {
      const lane = lanes[Math.floor(depth / pitch)];
      const under = spans => spans.filter(span => x(span.from) <= atX && atX <= x(span.to)).map(span => span.subject);
      const near = lane?.marks.filter(mark => Math.abs(x(mark.cycle) - atX) < 5).slice(0, 8) ?? [];
      return lane ? [...under(lane.threads), ...under(lane.hotSpots), ...near.map(it => `${words(it.event)}: ${it.subject}`)] : [];
    });
    if (leftOut > 0) drawing.path(box(x(known), top, x(this.end) - x(known), bottom - top), { fill: theme.grid });
    const fills = new Map();
    lanes.forEach((lane, index) => {
      const y = top + index * pitch;
      const add = (colour, { from, to }, offset, height) => to > from &&
        fills.set(colour, (fills.get(colour) ?? '') + box(x(from), y + offset, Math.max(0.5, x(to) - x(from)), height));
      lane.threads.forEach(span => add(colours.get(span.subject), span, 3, 12));
      lane.hotSpots.forEach(span => add(theme.ink, span, 16, 2));
      this.label(`core ${lane.core}`, y + 9);
    });
    fills.forEach((d, fill) => drawing.path(d, { fill }));
    const marks = (wrong, shape, radius) => lanes.flatMap((lane, index) => distinct(lane.marks.filter(mark => isWrong(mark) === wrong)
      .map(mark => marker(shape, x(mark.cycle), top + index * pitch + 9, radius)))).join('');
    drawing.path(marks(false, 0, 3), { fill: theme.paper, stroke: theme.ink });
    drawing.path(marks(true, 2, 5), { fill: theme.ink, stroke: theme.paper });
  }

  finish() {
    const { drawing, stretches, timeline: { nanoseconds_per_cycle: period } } = this;
    drawing.xAxis(this.scale, this.across, [this.last[1], this.last[1] + 4], 'Time');
    if (this.lanes.length > MOST_CORE_LANES) drawing.remark(`Only the first ${MOST_CORE_LANES} cores are drawn.`);
    drawing.tipAt = (atX, atY) => {
      const panel = this.tips.find(({ down }) => down[0] <= atY && atY <= down[1]);
      const index = stretches.findIndex(it => this.x(it.start) <= atX && atX <= this.x(it.end));
      if (!panel || index < 0) return null;
      const when = `${duration(stretches[index].start * period)} to ${duration(stretches[index].end * period)}`;
      return [when, ...panel.tip(index, atX, atY - panel.down[0])];
    };
  }
}

/** For each cache, the bits that a lookup compared in each stretch; not a number if there was none. */
function tagSeries({ stretches, tag_lookups: lookups, tag_bits: compared }) {
  const sums = new Map(Object.entries(compared));
  return Object.entries(lookups).map(([cache, column]) => ({
    name: cache.toUpperCase(),
    means: stretches.map((_, index) => (sums.get(cache)?.[index] ?? 0) / column[index]),
  }));
}

const stretchesTable = timeline => table({
  id: 'stretches', rows: range(0, timeline.stretches.length), order: '',
  columns: [
    { id: 'start', head: 'From cycle', value: index => timeline.stretches[index].start },
    { id: 'end', head: 'To', value: index => timeline.stretches[index].end },
    ...distinct([TOTAL, view.measure]).map(measure => ({
      id: measures[measure], head: `${capital(measureName(measure))} power`, show: power,
      value: index => timeline.stretches[index].milliwatts[measure],
    })),
    ...tagSeries(timeline).map(({ name, means }) => ({ id: name, head: `${name} tag`, value: index => means[index], show: bits })),
    { id: 'events', head: 'OS events', value: index => sumOf(Object.values(timeline.events), column => column[index] ?? 0) },
    measureColumn('energy', 'Energy', index => timeline.stretches[index].energy),
  ],
});

const milestonesTable = timeline => table({
  id: 'milestones', rows: timeline.milestones, order: '',
  columns: [
    { id: 'cycle', head: 'Cycle', value: it => it.cycle },
    { id: 'core', head: 'Core', value: it => it.core },
    textColumn('event', 'Event', it => words(it.event)),
    textColumn('subject', 'Of', it => it.subject, 'name'),
  ],
});

function timelineSection() {
  const { run } = view;
  const timeline = run.detail?.timeline;
  if (!run.has_models) return note('A run without models has no timeline.');
  if (!timeline?.stretches.length) return note(run.detail ? 'This result holds no timeline.' : ONLY_TOTALS);
  let [shown, eventLanes] = [PARTS, FEW_EVENT_LANES];
  const draw = drawing => {
    const chart = new TimelineChart(drawing, timeline, eventLanes);
    chart.power(shown);
    chart.tagBits();
    chart.events();
    chart.cores();
    chart.finish();
  };
  const options = [
    [PARTS, 'every part'],
    [PARTS.filter(part => measures[part].endsWith(data.translation)), data.translation],
    ...PARTS.map(part => [[part], measureName(part)]),
  ];
  const kinds = [[FEW_EVENT_LANES, 'most frequent'], [MOST_EVENT_LANES, 'every kind']];
  const controls = [
    chooser('power-of', 'Power of', options, shown, parts => node.paintAfter(() => (shown = parts))),
    chooser('event-kinds', 'Events', kinds, eventLanes, lanes => node.paintAfter(() => (eventLanes = lanes))),
  ];
  const title = 'Power, tag bits and OS events';
  const node = figure({ id: 'run-over-time', title, draw, of: run, controls, savedWidth: PAGE_WIDTH });
  return fill(node, {}, [
    note(`Power and tag bits are means over each of ${count(timeline.stretches.length)} stretches, for all cores together.`,
      " An event's bar is its rate in the stretch; its total is on the right.",
      run.detail.region_of_interest && ' No energy is counted outside the region of interest.',
      timeline.milestones_left_out > 0 && ` The cores' rows stop early, with ${counted(timeline.milestones_left_out, 'later milestone')} left out.`),
    fold('stretches-fold', 'The stretches, as a table', () => stretchesTable(timeline)),
    fold('milestones-fold', 'The milestones, as a table', () => milestonesTable(timeline)),
  ]);
}
