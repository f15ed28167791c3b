// One run's totals: energy by part, miss rates and counters. Also what must be read before them.

const NO_MODELS = 'This run had no models (--fast): it counted instructions, and has no energy or cycles.';
const ONLY_TOTALS = 'The page holds only the totals of this point. Run it alone to see the rest.';
const MOST_NOTICES = 8;

/** Pairs of a kind and a text. */
function noticesOf(run) {
  const ending = `Incomplete run: ${endingOf(run)}. Its figures cover only what ran until then.`;
  const wrong = `The checker found ${counted(run.violation_count, 'violation')}: the hardware took wrong decisions.`;
  return [
    !isWhole(run) && ['bad', ending],
    run.violation_count > 0 && ['bad', wrong],
    ...run.problems.map(text => ['bad', capital(text)]),
    ...run.warnings.map(text => ['warning', `Warning: ${text}`]),
    !run.has_models && ['plain', NO_MODELS],
    run.has_models && run.violation_count === null && ['warning', 'The checker was off, so no decision was verified.'],
  ].filter(Boolean);
}

const noticeList = notices => notices.length > 0 &&
  html('ul', { class: 'notices' }, notices.map(([kind, text]) => html('li', { class: kind }, text)));

/** Each notice once, with the runs that have it unless all do. */
function allNotices() {
  const byText = new Map();
  for (const run of runs) {
    for (const [kind, text] of noticesOf(run)) {
      if (!byText.has(text)) byText.set(text, { kind, holders: new Set() });
      byText.get(text).holders.add(run);
    }
  }
  const whose = holders => {
    if (holders.size === runs.length) return '';
    return `${data.is_sweep ? counted(holders.size, 'point') : [...holders].map(run => run.design).join(', ')}: `;
  };
  const found = [...byText].map(([text, { kind, holders }]) => [kind, whose(holders) + text])
    .sort((a, b) => (b[0] === 'bad') - (a[0] === 'bad'));
  const more = found.length - MOST_NOTICES;
  return noticeList([
    data.failures.length > 0 && ['bad', `${counted(data.failures.length, 'point')} gave no result.`],
    ...(runs.length > 1 && more > 0
      ? [...found.slice(0, MOST_NOTICES), ['plain', `${counted(more, 'more notice')}: choose a ${RUN_NOUN} to see its own.`]]
      : found),
    ...data.caveats.map(text => ['warning', `Warning: ${text}`]),
    ...data.left_out.map(text => ['plain', text]),
  ].filter(Boolean));
}

function tiles(run) {
  const tile = (id, name, value, remark) => html('div', { id: `tile-${id}`, class: 'tile' },
    html('span', {}, name), html('strong', {}, value), html('span', {}, remark));
  const [total, translation] = [run.energy[TOTAL], run.energy[measures.indexOf(data.translation)]];
  const instructions = tile('instructions', 'Instructions', count(run.instructions), 'on all cores');
  if (!run.has_models) return html('div', { class: 'tiles' }, instructions);
  return html('div', { class: 'tiles' },
    tile('energy', 'Energy', energy(total), `at ${run.prices} prices`),
    tile('translation', 'Translation', energy(translation), `${share(translation, total)} of the energy`),
    tile('power', 'Mean power', power(total / run.nanoseconds), `over ${duration(run.nanoseconds)}`),
    instructions,
    tile('cycles', 'Cycles', count(run.cycles), run.detail?.region_of_interest ? 'in the region of interest' : 'from start to end'),
    tile('violations', 'Violations', checkerVerdict(run), run.violation_count === null ? 'the checker was off' : 'found by the checker'));
}

function partsFigure(run) {
  const draw = drawing => drawBars(drawing, PARTS.map(part => ({
    name: measureName(part),
    label: share(run.energy[part], run.energy[TOTAL]),
    pieces: partPieces(drawing.theme, [part], it => run.energy[it]),
  })), 'Energy');
  return figure({ id: 'energy-by-part', title: 'Energy by part', draw, of: run });
}

const partsTable = run => table({
  id: 'parts', rows: PARTS, foot: TOTAL, order: '',
  columns: [
    textColumn('part', 'Part', part => measureName(part)),
    measureColumn('energy', 'Energy', part => run.energy[part]),
    { id: 'share', head: 'Share', value: part => run.energy[part], show: spent => share(spent, run.energy[TOTAL]) },
    measureColumn('each', 'Per instruction', part => run.energy[part] / run.instructions),
  ],
});

const ratesTable = detail => table({
  id: 'rates', rows: detail.rates,
  columns: [
    textColumn('name', 'Structure', rate => rate.name),
    { id: 'accesses', head: 'Accesses', value: rate => rate.accesses },
    { id: 'misses', head: 'Misses', value: rate => rate.misses },
    { id: 'rate', head: 'Miss rate', value: rate => share(rate.misses, rate.accesses), show: text => text },
    { id: 'tag', head: 'Mean tag', value: rate => rate.tag_bits, show: bits },
  ],
});

const modesTable = run => table({
  id: 'modes', rows: run.detail.modes.map(([name, sum]) => ({ name, ...sum, part: key => sum.energy_pj[key] ?? 0 })),
  columns: [
    textColumn('mode', 'Mode', mode => mode.name),
    { id: 'instructions', head: 'Instructions', value: mode => mode.instructions },
    measureColumn('energy', 'Energy', mode => mode.part('total')),
    { id: 'share', head: 'Share', value: mode => mode.part('total'), show: spent => share(spent, run.energy[TOTAL]) },
    measureColumn('translation', 'Translation', mode => mode.part('fetch_translation') + mode.part('data_translation')),
  ],
});

function energySection() {
  const { run, run: { detail } } = view;
  const modelled = run.has_models;
  return [
    runs.length > 1 && noticeList(noticesOf(run)),
    tiles(run),
    modelled && columnsOf(partsFigure(run), card(null, partsTable(run))),
    modelled && detail && columnsOf(
      card('TLBs and caches', ratesTable(detail)),
      card('Translation and upkeep', facts([
        ['Data translated by', detail.translated_by],
        ...detail.overheads.map(([kind, times]) => [capital(kind), count(times)]),
        ['Peak memory', !detail.boot && bytes(detail.peak_memory)],
      ]))),
    detail?.modes.length > 0 && card('Privilege modes', modesTable(run)),
  ];
}
