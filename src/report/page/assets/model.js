// The data, and what the reader has chosen to see of it.

const data = JSON.parse(document.getElementById('data').textContent);
const { runs, measures } = data;
const TOTAL = measures.indexOf('total');
const PARTS = data.parts.map(part => measures.indexOf(part));
const RUN_NOUN = data.is_sweep ? 'point' : 'design';

/** `place` is a function and perhaps a row, in the code of the run's program. */
const view = { run: null, reference: null, program: 0, measure: measures.indexOf(data.translation), place: null };

const ENDINGS = new Map([
  ['limit', 'stopped at a limit'],
  ['deadlock', 'deadlocked'],
  ['interrupted', 'interrupted'],
]);

const isWhole = run => run.ending === 'finished';
const endingOf = run => ENDINGS.get(run.ending) ?? run.ending;
const isSound = run => flaws(run).length === 0;
const measureName = (measure = view.measure) => words(measures[measure]);
const runsOf = program => runs.filter(run => run.program === program);
const pointName = point => point.map(([axis, value]) => `${axis}=${value}`).join(', ');
/** The same for the points of a sweep that differ only in their design. */
const settingsOf = run => pointName(run.point.filter(([axis]) => axis !== 'design'));

/** Why a run's figures should not be taken at face value. */
function flaws(run) {
  const ending = isWhole(run) ? run.problems.length > 0 && 'had a problem' : endingOf(run);
  return [ending, run.violation_count > 0 && counted(run.violation_count, 'violation')].filter(Boolean);
}

/** A name carries its flaws, so that they go wherever it does, saved charts included. */
function nameOf(run, spell = pointName) {
  const name = run.point.length > 1 ? spell(run.point.slice(1)) : run.design;
  return isSound(run) ? name : `${name} (${flaws(run).join(', ')})`;
}

/** Passes that were cut short, each at its own point, cannot be compared. */
const isComparable = run => run.has_models && run.ending !== 'interrupted';
const canCompare = (a, b) => isComparable(a) && isComparable(b);
const checkerVerdict = run => (run.violation_count === null ? 'not checked' : count(run.violation_count));

const measureColumn = (id, head, value) => ({ id, head, value, show: energy });

/** Sums of rows of code, in one run. */
class Costs {
  constructor(run) {
    this.run = run;
    this.code = data.code[run.program];
    this.column = this.code.columns[run.column];
    let first = 0;
    this.code.owners ??= this.code.functions.map(([name, object, length], index) =>
      ({ index, name: name || '(no name)', object, first, end: (first += length) }));
    this.functions = this.code.owners;
  }

  static of(run) {
    return run.column === null ? null : (run.costs ??= new Costs(run));
  }

  row(row) {
    const [executed, lookups, misses, ways, energies] = this.code.figures[this.column[row]];
    return { executed, lookups, misses, ways: this.code.texts[ways], energies };
  }

  energy(row, measure) {
    return this.code.figures[this.column[row]][4][measure];
  }

  sum(rows) {
    const sum = { executed: 0, lookups: 0, misses: 0, energies: measures.map(() => 0) };
    for (const row of rows) {
      const [executed, lookups, misses, , energies] = this.code.figures[this.column[row]];
      sum.executed += executed;
      sum.lookups += lookups;
      sum.misses += misses;
      for (let measure = 0; measure < energies.length; measure += 1) sum.energies[measure] += energies[measure];
    }
    return sum;
  }

  total(owner) {
    this.totals ??= this.functions.map(({ first, end }) => this.sum(range(first, end)));
    return this.totals[owner.index];
  }

  /** What code is ranked and shaded by. A run without models has only its executions. */
  weight(sum) {
    return this.run.has_models ? sum.energies[view.measure] : sum.executed;
  }

  ownerOf(row) {
    return this.functions.find(owner => row < owner.end);
  }

  address(row) {
    return this.code.addresses[row] && `0x${this.code.addresses[row]}`;
  }

  text(row) {
    return this.code.texts[this.code.text[row]];
  }

  /** `main.c:12`, or nothing. */
  sourceLine(row) {
    const file = data.sources[this.code.file[row] - 1];
    return file ? sourceLine(file.path, this.code.line[row]) : '';
  }
}

const sourceLine = (path, line) => path && `${path.split('/').pop()}:${line}`;

const watchers = [];

/** Calls `redraw` now, and whenever one of the view's `keys` changes. */
function watch(keys, redraw) {
  watchers.push({ keys, redraw });
  redraw();
}

function update(changes) {
  const next = { ...view, ...changes };
  if (next.run.program !== view.program) {
    Object.assign(next, { program: next.run.program, reference: runsOf(next.run.program)[0], place: null });
  }
  const changed = Object.keys(next).filter(key => next[key] !== view[key]);
  const focused = document.activeElement?.id;
  Object.assign(view, next);
  for (const { keys, redraw } of watchers) if (keys.some(key => changed.includes(key))) redraw();
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
}

/** Changes the view, and takes the reader and the keyboard to a section. */
function visit(section, changes) {
  update(changes);
  const node = document.getElementById(section);
  node.focus({ preventScroll: true });
  node.scrollIntoView();
}
