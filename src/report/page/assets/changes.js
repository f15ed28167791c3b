// What changed from the reference, by function and by instruction.

const MOST_CHANGE_BARS = 10;

/** Columns for a row whose energy in a measure was `old(row, measure)` and is `now(row, measure)`. */
function changeColumns(old, now) {
  const { measure } = view;
  const difference = (id, head, of) => ({
    id, head, show: energyChange, value: row => now(row, of) - old(row, of), rank: row => Math.abs(now(row, of) - old(row, of)),
  });
  return [
    measureColumn('before', 'Before', row => old(row, measure)),
    measureColumn('after', 'After', row => now(row, measure)),
    difference('change', 'Change', measure),
    {
      id: 'relative', head: 'Relative',
      value: row => (now(row, measure) - old(row, measure)) / old(row, measure) || 0,
      show: (ratio, row) => (ratio === Infinity ? 'new' : changeMark(old(row, measure), now(row, measure))),
    },
    measure !== TOTAL && difference('total', 'Change in total', TOTAL),
  ];
}

function changesFigure(owners, old, now) {
  const { run, reference, measure } = view;
  const difference = owner => now(owner, measure) - old(owner, measure);
  const ranked = owners.filter(difference).sort((a, b) => Math.abs(difference(b)) - Math.abs(difference(a)));
  const rest = ranked.slice(MOST_CHANGE_BARS);
  const bars = ranked.slice(0, MOST_CHANGE_BARS).map(owner => [owner.name, difference(owner)]);
  if (rest.length > 0) bars.push([`${count(rest.length)} more, together`, sumOf(rest, difference)]);
  const draw = drawing => {
    const { less, more } = drawing.theme;
    drawing.legend([{ name: 'saved', colour: less }, { name: 'added', colour: more }]);
    drawBars(drawing, bars.map(([name, value]) => ({
      name, label: energyChange(value), pieces: [{ name: 'change', value, colour: value < 0 ? less : more }],
    })), `Change in ${measureName()} energy`, energyChange);
    drawing.remark(`${nameOf(run)} against ${nameOf(reference)}.`);
  };
  if (bars.length === 0) return note(`No function's ${measureName()} energy changed.`);
  return figure({ id: 'change-by-function', title: `Largest changes in ${measureName()} energy`, draw });
}

function changesSection() {
  const { run, reference, measure } = view;
  if (run === reference) return note(`This is the reference. Choose another ${RUN_NOUN} above to see what it changes.`);
  if (!canCompare(run, reference)) return note('Runs that were interrupted, or that had no models, cannot be compared.');
  const [before, after] = [Costs.of(reference), Costs.of(run)];
  if (!before || !after) return note(`The page has no instructions for ${nameOf(before ? run : reference)}.`);

  const ofFunction = [before, after].map(costs => (owner, of) => costs.total(owner).energies[of]);
  const ofRow = [before, after].map(costs => (row, of) => costs.energy(row, of));
  const changed = ([old, now]) => row => [measure, TOTAL].some(of => old(row, of) !== now(row, of));
  const owners = after.functions.filter(changed(ofFunction));
  const rows = range(0, after.column.length).filter(row => after.code.addresses[row]).filter(changed(ofRow));
  if (owners.length + rows.length === 0) return note('Nothing changed.');
  const whose = `${capital(measureName())} energy: before is ${nameOf(reference)}, after is ${nameOf(run)}.`;
  return [
    changesFigure(owners, ...ofFunction),
    card('By function', note(whose, ' Changes sort by their size.'), table({
      id: 'function-changes', rows: owners, order: 'change', pageSize: 10,
      columns: [functionColumn(), ...changeColumns(...ofFunction)],
    })),
    card('By instruction', table({
      id: 'instruction-changes', rows, order: 'change', pageSize: 10,
      columns: [...instructionColumns(after), ...changeColumns(...ofRow)],
    })),
  ];
}
