// The designs of a comparison, or a sweep's points for one program, side by side.

const MOST_BARS = 16;
const MOST_SERIES = 12;
const MOST_COLUMNS = 12;

/** All of `group` if it fits in a chart; else the reference and the sound ones that spend least. */
function charted(group) {
  if (group.length <= MOST_BARS) return group;
  const others = group.filter(run => run !== view.reference)
    .sort((a, b) => isSound(b) - isSound(a) || a.energy[TOTAL] - b.energy[TOTAL]);
  return [view.reference, ...others.slice(0, MOST_BARS - 1)];
}

const totalChange = run => (canCompare(view.reference, run) ? change(view.reference.energy[TOTAL], run.energy[TOTAL]) : '');

function designFigures(group) {
  const { reference } = view;
  const shown = charted(group);
  const briefName = run => nameOf(run, point => point.map(([, value]) => value).join(', '));
  const remark = drawing => {
    if (axesOf(shown).length > 0) drawing.remark(`Labels give ${axesOf(shown).map(name => `“${name}”`).join(', ')}.`);
    if (shown.length === group.length) return;
    drawing.remark(`Of ${count(group.length)} ${RUN_NOUN}s: the reference, and the ${shown.length - 1} that spend least.`);
  };
  const totals = drawing => {
    const parts = PARTS.filter(part => shown.some(run => run.energy[part]));
    drawing.legend(partKeys(drawing.theme, parts));
    drawBars(drawing, shown.map(run => ({
      name: briefName(run),
      label: energy(run.energy[TOTAL]),
      pieces: partPieces(drawing.theme, parts, part => run.energy[part]),
    })), 'Energy');
    remark(drawing);
  };
  const others = shown.filter(run => run !== reference && canCompare(reference, run));
  const differences = drawing => {
    const difference = (run, part) => run.energy[part] - reference.energy[part];
    const parts = PARTS.filter(part => others.some(run => difference(run, part)));
    drawing.legend([...partKeys(drawing.theme, parts), { name: 'net change', colour: drawing.theme.ink, shape: 3 }]);
    drawBars(drawing, others.map(run => ({
      name: briefName(run),
      label: totalChange(run),
      net: difference(run, TOTAL),
      pieces: partPieces(drawing.theme, parts, part => difference(run, part)),
    })), 'Change in energy', energyChange);
    drawing.remark(`Against ${briefName(reference)}. Percentages are of its total.`);
    remark(drawing);
  };
  return columnsOf(
    figure({ id: 'energy-by-design', title: `Energy of each ${RUN_NOUN}`, draw: totals }),
    others.length > 0 && figure({ id: 'change-by-part', title: 'Saved and added, by part', draw: differences }));
}

const axisValue = (run, name) => run.point.find(([axisName]) => axisName === name)?.[1] ?? '';
const axesOf = group => distinct(group.flatMap(run => run.point.slice(1).map(([name]) => name)));

function tradeOffFigure(group) {
  const valuesOf = name => distinct(group.map(run => axisValue(run, name)));
  const axes = axesOf(group).filter(name => valuesOf(name).length > 1 && valuesOf(name).length <= MOST_SERIES);
  let [colouredBy, inTime] = [axes.find(name => name === 'design') ?? axes[0], false];
  const draw = drawing => {
    const seriesOf = run => {
      if (colouredBy !== undefined) return pointName([[colouredBy, axisValue(run, colouredBy)]]);
      return group.length <= MOST_SERIES ? nameOf(run) : `${RUN_NOUN}s`;
    };
    const names = distinct(group.map(seriesOf));
    const points = group.map(run => ({
      x: inTime ? run.nanoseconds : run.cycles,
      y: run.energy[TOTAL],
      series: names.indexOf(seriesOf(run)),
      flawed: !isSound(run),
      tip: () => [nameOf(run), `${energy(run.energy[TOTAL])} ${totalChange(run)}`, `${count(run.cycles)} cycles, ${duration(run.nanoseconds)}`],
      pick: () => update({ run }),
    }));
    drawScatter(drawing, points, names, inTime ? 'Time' : 'Cycles', inTime ? TIME_UNITS : CYCLE_UNITS);
  };
  const controls = [
    axes.length > 1 && chooser('colour-by', 'Colour', axes.map(name => [name, name]), colouredBy,
      name => node.paintAfter(() => (colouredBy = name))),
    chooser('across', 'Across', [[false, 'cycles'], [true, 'time']], inTime, value => node.paintAfter(() => (inTime = value))),
  ];
  const node = figure({ id: 'energy-against-cycles', title: 'Energy against cycles', draw, controls });
  return node;
}

/** A figure of `run` with its change from the reference. */
function beside(run, value, show) {
  const [old, now] = [value(view.reference), value(run)];
  return [show(now), canCompare(view.reference, run) && Number.isFinite(old) ? changeMark(old, now) : changeMark(0, 0)];
}

/** A row for each of `rows`, which are a name, a value of a run and a way to show it. */
const sideBySide = (id, group, rows) => table({
  id, rows, pageSize: 40,
  dress: ([name]) => ({ class: name === 'total' ? 'sum' : null }),
  columns: [
    textColumn('name', '', ([name]) => name),
    ...group.map((run, index) => ({
      id: `run-${index}`,
      head: html('span', { class: 'over-change' }, nameOf(run)),
      value: ([, value]) => value(run),
      show: (_, [, value, show]) => beside(run, value, show),
    })),
  ],
});

const counterOf = (run, name) => (run.counters ??= new Map(run.detail.counters)).get(name) ?? 0;

function comparisonTables(group) {
  const rows = [
    ...[...PARTS, TOTAL].map(part => [measureName(part), run => run.energy[part], energy]),
    ['instructions', run => run.instructions, count],
    ['cycles', run => run.cycles, count],
    ['violations', run => run.violation_count, found => (found === null ? 'not checked' : count(found))],
  ];
  const counters = () => {
    const differing = distinct(group.flatMap(run => run.detail.counters.map(([name]) => name))).sort()
      .filter(name => distinct(group.map(run => counterOf(run, name))).length > 1)
      .map(name => [name, run => counterOf(run, name), count]);
    return filtered('differing-filter', differing, ([name]) => name, some => sideBySide('differing', group, some));
  };
  return card('Side by side', sideBySide('side-by-side', group, rows),
    group.every(run => run.detail) && fold('differing-fold', 'Counters that differ', counters));
}

function savingsCard({ heads, rows, losses }) {
  const column = (head, index) => ({
    id: `saving-${index}`, head: capital(head), value: row => row[index], kind: index < 3 ? 'text' : undefined,
    show: text => (index === 2 ? words(text) : index < 2 ? text : minus(text).replace(/^x/, '×')),
  });
  return card('Net savings', table({ id: 'savings', rows, columns: heads.map(column) }),
    noticeList(losses.map(text => ['warning', text])),
    note('“That alone” is the change in the parts that a design aims at. “Net of all overheads” is the change on the ',
      'whole machine as a share of those parts, so it can pass −100%. A design that also changes a TLB or a cache ',
      'is set against that change alone as well.'));
}

function pointsTable(group) {
  const best = new Set(front(group.filter(run => isSound(run) && run.has_models)
    .map(run => ({ run, x: run.cycles, y: run.energy[TOTAL] }))).map(point => point.run));
  const compared = (id, head, value, show) => ({
    id, head: html('span', { class: 'over-change' }, head), value,
    show: (_, run) => (run.has_models ? beside(run, value, show) : NO_VALUE),
  });
  const axes = axesOf(group).filter(name => group.some(run => axisValue(run, name) !== run.design));
  const baselines = new Map(group.filter(run => axisValue(run, 'design') === 'baseline').map(run => [settingsOf(run), run]));
  const ownBaseline = run => {
    const baseline = baselines.get(settingsOf(run));
    return (baseline && canCompare(baseline, run) ? baseline : run).energy[TOTAL];
  };
  const remarks = run => [
    ...flaws(run), run === view.reference && 'reference', best.has(run) && 'on the front', run.violation_count === null && 'not checked',
  ].filter(Boolean).join(', ');
  return card(`Every ${RUN_NOUN}`, table({
    id: 'points', rows: group, order: '', pageSize: 20,
    columns: [
      { ...textColumn('design', 'Design', run => run.design, 'name'), show: (name, run) => link(name, () => visit('changes', { run })) },
      ...axes.map((name, index) => textColumn(`axis-${index}`, name, run => axisValue(run, name), 'name')),
      compared('total', 'Total energy', run => run.energy[TOTAL], energy),
      baselines.size > 1 && {
        id: 'own', head: 'Against its own baseline',
        value: run => run.energy[TOTAL] / ownBaseline(run) || 1,
        show: (_, run) => changeMark(ownBaseline(run), run.energy[TOTAL]),
      },
      view.measure !== TOTAL && compared('measure', capital(measureName()), run => run.energy[view.measure], energy),
      compared('cycles', 'Cycles', run => run.cycles, count),
      { id: 'instructions', head: 'Instructions', value: run => run.instructions },
      textColumn('remarks', 'Remarks', remarks),
    ],
  }), note(`A change beside a figure is against ${nameOf(view.reference)}. `,
    baselines.size > 1 && "A point's own baseline has the same settings and no mechanism. ",
    `No sound ${RUN_NOUN} beats one on the front in both energy and cycles.`));
}

const failuresCard = () => data.failures.length > 0 && card('Points with no result', table({
  id: 'failures', rows: data.failures,
  columns: [textColumn('point', 'Point', it => pointName(it.point), 'prose'), textColumn('error', 'Error', it => it.error, 'prose')],
}));

function designsSection() {
  const group = runsOf(view.program);
  const modelled = group.filter(run => run.has_models);
  const inColumns = !data.is_sweep && group.length <= MOST_COLUMNS;
  const savings = data.savings?.rows.length > 0 && savingsCard(data.savings);
  const [bars, tradeOff] = modelled.length > 0 ? [designFigures(modelled), tradeOffFigure(modelled)] : [];
  return [
    data.is_sweep ? [tradeOff, bars] : [bars, tradeOff && columnsOf(tradeOff, savings)],
    inColumns ? comparisonTables(group) : pointsTable(group),
    failuresCard(),
  ];
}
