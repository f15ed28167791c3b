// The table of functions, and one function's source and disassembly.

const LISTING_PAGE = 300;
const SOURCE_CONTEXT = 3;

const functionColumn = () => ({
  ...textColumn('function', 'Function', owner => owner.name, 'name'),
  show: (name, owner) => link(name, () => visit('code', { place: { owner } })),
});

/** For a list of instructions from any function. */
const instructionColumns = costs => [
  {
    ...textColumn('address', 'Address', row => costs.address(row), 'code'),
    rank: row => Number(costs.address(row)),
    show: (address, row) => link(address, () => visit('code', { place: { owner: costs.ownerOf(row), row } })),
  },
  { ...textColumn('instruction', 'Instruction', row => costs.text(row), 'code') },
  {
    ...textColumn('where', 'Where', row => costs.sourceLine(row), 'name'),
    show: (line, row) => [costs.ownerOf(row).name, line].filter(Boolean).join(', '),
  },
];

/** The columns of figures for rows whose sum is `sum(row)`. */
function costColumns(run, sum) {
  const modelled = run.has_models;
  const of = measure => row => sum(row).energies[measure];
  const weight = modelled ? of(view.measure) : row => sum(row).executed;
  const executed = { id: 'executed', head: 'Executed', value: row => sum(row).executed };
  return [
    modelled ? measureColumn('weight', capital(measureName()), weight) : { ...executed, id: 'weight' },
    shareColumn('share', 'Share', weight, modelled ? run.energy[view.measure] : run.instructions),
    ...(modelled ? [
      view.measure !== TOTAL && measureColumn('total', 'Total', of(TOTAL)),
      executed,
      { id: 'lookups', head: 'TLB lookups', value: row => sum(row).lookups },
      { id: 'misses', head: 'TLB misses', value: row => sum(row).misses },
    ] : []),
  ];
}

function functionsSection() {
  const costs = Costs.of(view.run);
  if (!costs) return note(view.run.detail ? 'This result holds no sites.' : ONLY_TOTALS);
  const ran = sum => sum.executed > 0 || sum.energies[TOTAL] !== 0;
  const objects = distinct(costs.functions.map(owner => owner.object).filter(Boolean));
  const columns = [
    functionColumn(),
    objects.length > 1 && textColumn('object', 'File', owner => owner.object, 'name'),
    ...costColumns(view.run, owner => costs.total(owner)),
  ];
  const instructions = () => table({
    id: 'instruction-table', order: 'weight',
    rows: range(0, costs.column.length).filter(row => costs.code.addresses[row] && ran(costs.row(row))),
    columns: [...instructionColumns(costs), ...costColumns(view.run, row => costs.row(row))],
  });
  return card(null,
    filtered('function-filter', costs.functions.filter(owner => ran(costs.total(owner))), owner => owner.name,
      rows => table({ id: 'function-table', rows, columns, order: 'weight' })),
    note('Each has its own cost, without what it calls. Names in brackets are work that belongs to no instruction.'),
    costs.code.merged > 0 && noticeList([['plain', `To bound the page, the ${count(costs.code.merged)} cheapest sites are ` +
      'summed within their functions, or under [other functions]. Every total still includes them.']]),
    fold('instructions-fold', 'All instructions', instructions));
}

/** The source lines of `rows` and those around them, file by file, each with the rows that it has. */
function sourceRows(costs, rows) {
  const files = new Map();
  for (const row of rows.filter(it => costs.code.file[it] > 0)) {
    const [file, number] = [data.sources[costs.code.file[row] - 1], costs.code.line[row]];
    if (!files.has(file)) files.set(file, new Map());
    if (!files.get(file).has(number)) files.get(file).set(number, []);
    files.get(file).get(number).push(row);
  }
  return [...files].flatMap(([file, ran]) => {
    const around = [...ran.keys()].flatMap(number => range(number - SOURCE_CONTEXT, number + SOURCE_CONTEXT + 1));
    const numbers = distinct(around).filter(number => ran.has(number) || number in file.lines).sort((a, b) => a - b);
    const missing = Object.keys(file.lines).length === 0;
    return [
      { heading: missing ? `${file.path} (its text is not available)` : file.path, rows: [] },
      ...numbers.map((number, index) => ({
        number,
        text: number === 0 ? '(no line)' : file.lines[number] ?? '',
        rows: ran.get(number) ?? [],
        sum: ran.has(number) ? costs.sum(ran.get(number)) : null,
        afterGap: index > 0 && numbers[index - 1] !== number - 1,
      })),
    ];
  });
}

function listings(costs, owner, wanted) {
  const modelled = view.run.has_models;
  const rows = range(owner.first, owner.end);
  const lines = sourceRows(costs, rows);
  const lineOf = new Map(lines.flatMap(line => line.rows.map(row => [row, line])));
  const [ofRow, ofLine] = [row => costs.weight(costs.row(row)), line => (line.sum ? costs.weight(line.sum) : null)];
  const [dearestRow, dearestLine] = [maxOf(rows, ofRow), maxOf(lines, ofLine)];
  const heat = (weight, most) => (weight > 0 ? weight / most : 0);
  const weightColumn = value => ({
    id: 'weight', head: modelled ? capital(measureName()) : 'Executed', value,
    show: weight => (weight === null ? '' : (modelled ? energy : count)(weight)),
  });
  const start = wanted ?? largest(rows, ofRow);
  let marked = new Set(wanted === undefined ? [] : [wanted]);
  const mark = (chosen, [own, other], target) => {
    marked = new Set(chosen);
    own.redress();
    other.reveal(target);
  };

  const source = lines.length > 0 && table({
    id: 'source', rows: lines, pageSize: LISTING_PAGE,
    dress: line => ({
      '--heat': heat(ofLine(line), dearestLine),
      class: [line.heading && 'heading', line.afterGap && 'after-gap', line.rows.some(row => marked.has(row)) && 'marked'].filter(Boolean).join(' '),
    }),
    columns: [
      weightColumn(ofLine),
      {
        id: 'line', head: 'Line', value: line => line.number,
        show: (number, line) => (line.sum ? link(`${number}`, () => mark(line.rows, [source, disassembly], line.rows[0])) : number),
      },
      textColumn('text', 'Source', line => line.heading ?? line.text, 'code'),
    ],
  });
  const disassembly = table({
    id: 'disassembly', rows, pageSize: LISTING_PAGE,
    dress: row => ({ '--heat': heat(ofRow(row), dearestRow), class: marked.has(row) ? 'marked' : null }),
    columns: [
      weightColumn(ofRow),
      {
        ...textColumn('address', 'Address', row => costs.address(row), 'code'),
        show: (address, row) => (address && lineOf.has(row) ? link(address, () => mark([row], [disassembly, source], lineOf.get(row))) : address),
      },
      textColumn('instruction', 'Instruction', row => costs.text(row), 'code'),
      modelled && [
        { id: 'executed', head: 'Executed', value: row => costs.row(row).executed },
        { id: 'misses', head: 'TLB misses', value: row => costs.row(row).misses },
        textColumn('ways', 'Translated by', row => costs.row(row).ways),
      ],
    ].flat(),
  });
  // They can scroll only once they are in the document.
  queueMicrotask(() => {
    disassembly.reveal(start);
    if (source) source.reveal(wanted === undefined ? largest(lines, ofLine) : lineOf.get(start));
  });
  return html('div', { class: 'listings' }, source, disassembly);
}

function codeSection() {
  const costs = Costs.of(view.run);
  if (!costs) return note('There are no instructions to show.');
  const modelled = view.run.has_models;
  const real = costs.functions.filter(it => it.object);
  const owner = view.place?.owner ?? largest(real.length > 0 ? real : costs.functions, it => costs.weight(costs.total(it)));
  const spent = costs.weight(costs.total(owner));
  const what = modelled ? `${measureName()} energy` : 'executions';
  const amount = modelled ? `${energy(spent)} of ${what}` : counted(spent, 'instruction');
  const hasLines = range(owner.first, owner.end).some(row => costs.code.file[row] > 0);
  return card(null,
    html('div', { class: 'listing-head' },
      html('h3', { id: 'function-name' }, owner.name),
      html('span', {}, owner.object && `in ${owner.object}: `, amount, `, ${share(spent, modelled ? view.run.energy[view.measure] : view.run.instructions)} of the run's`),
      html('span', { class: 'ramp' }, 'none', html('i'), 'most')),
    listings(costs, owner, view.place?.row),
    note(`Shading is in proportion to ${what}, within each pane. `, hasLines
      ? 'Choose a line number or an address to find it in the other pane.'
      : owner.object && 'There are no source lines: the code was built without -g, or stripped.'));
}
