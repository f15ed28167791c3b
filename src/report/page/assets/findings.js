// What was shared and fought over, and what the checker found.

const numberColumn = (id, head) => ({ id, head, value: row => row[id] });

const regionsTable = rows => table({
  id: 'regions', rows, order: '',
  columns: [
    textColumn('name', 'Region', row => row.name, 'name'),
    { ...numberColumn('size', 'Size'), show: bytes },
    { ...numberColumn('process', 'Process'), show: String },
    { ...textColumn('address', 'Address', row => row.address, 'code'), rank: row => Number(row.address) },
    { ...numberColumn('bytes', 'Mapped'), show: bytes },
    textColumn('rights', 'Rights', row => row.rights, 'code'),
    textColumn('cores', 'Cores', row => row.cores.join(', '), 'name'),
  ],
});

const snoopsTable = cores => table({
  id: 'snoops', rows: cores.map((row, core) => ({ ...row, core })), order: '', pageSize: 8,
  columns: [
    numberColumn('core', 'Core'), numberColumn('probes', 'Done'), numberColumn('in_vain', 'Done in vain'), numberColumn('dropped', 'Dropped'),
  ],
});

const usersTable = line => table({
  id: 'line-users', rows: line.users, order: '', pageSize: 12,
  columns: [
    numberColumn('core', 'Core'),
    textColumn('bytes', 'Bytes', user => `${user.bytes[0]}–${user.bytes[1] - 1}`),
    textColumn('variable', 'Variable', user => user.variable, 'name'),
    ...['loads', 'stores', 'takes', 'handovers'].map(id => numberColumn(id, capital(id))),
    textColumn('address', 'Instruction', user => user.address, 'code'),
    textColumn('where', 'Where', user => [user.function, sourceLine(user.file, user.line)].filter(Boolean).join(', '), 'name'),
  ],
});

/** A table whose first column chooses the row that `explain` shows beneath it. */
function explained({ columns: [first, ...others], ...options }, explain) {
  let chosen = options.rows[0];
  const pane = html('div', { class: 'explanation', 'aria-live': 'polite' }, explain(chosen));
  const choose = row => {
    chosen = row;
    refill(pane, explain(row));
    list.redress();
  };
  const list = table({
    ...options, order: '', pageSize: 8,
    dress: row => ({ class: row === chosen ? 'marked' : null }),
    columns: [{ ...first, show: (text, row) => link(text, () => choose(row)) }, ...others],
  });
  return [list, pane];
}

const contendedLines = rows => explained({
  id: 'contended', rows,
  columns: [
    textColumn('address', 'Line', line => line.address, 'code'),
    { ...numberColumn('process', 'Process'), show: String },
    textColumn('title', 'Holds', line => line.title, 'name'),
    textColumn('verdict', 'Verdict', line => line.verdict),
    numberColumn('true_sharing', 'True handovers'),
    numberColumn('false_sharing', 'False handovers'),
  ],
}, line => [html('h4', {}, `The instructions that use line ${line.address}`), usersTable(line)]);

function sharingSection() {
  const { detail } = view.run;
  if (!detail) return note(ONLY_TOTALS);
  const { shared_regions: regions, snoops_by_core: snoops, contended_lines: lines } = detail;
  const shared = card('Shared regions', regions.length > 0 ? regionsTable(regions)
    : note('Nothing was mapped as shared. Threads of one process share its memory without such a mapping.'));
  const probes = snoops.some(core => core.probes + core.dropped > 0) && card('Snoop probes at each core', snoopsTable(snoops));
  return [
    columnsOf(shared, probes),
    (detail.seeks_contention || lines.length > 0) && card('Contended lines', lines.length > 0 ? contendedLines(lines)
      : note("No core had to fetch a line again that another's store had taken.")),
  ];
}

const violationStory = found => [
  html('h4', {}, `${found.kind} at ${found.pc}${found.whereabouts}`),
  facts([
    [found.count > 1 ? 'The first' : 'What', `On core ${found.core}${found.address ? `, at address ${found.address}` : ''}: ${found.detail}`],
    ['The cause', found.cause],
    ['That page, oldest first', found.address && (found.history.length > 0
      ? html('ol', { id: 'history' }, found.history.map(event => html('li', {}, event))) : 'The kernel recorded no event on it.')],
  ]),
];

function violationsSection() {
  const { run } = view;
  const others = runsOf(view.program).filter(other => other !== run && other.violation_count > 0);
  const elsewhere = others.length > 0 && note(`${capital(counted(others.length, `other ${RUN_NOUN}`))} had some: `,
    others.slice(0, MOST_NOTICES).map(other => [link(nameOf(other), () => visit('violations', { run: other })), ' ']));
  if (run.violation_count === null) return [note('Nothing was checked in this run.'), elsewhere];
  const rows = run.detail?.violations ?? [];
  if (rows.length === 0) return [note(run.violation_count > 0 ? ONLY_TOTALS : 'The checker found no wrong decision.'), elsewhere];
  const listed = sumOf(rows, found => found.count);
  return [card(null, explained({
    id: 'violation-table', rows,
    columns: [
      textColumn('kind', 'Kind', found => found.kind),
      numberColumn('count', 'Times'),
      textColumn('pc', 'PC', found => found.pc, 'code'),
      textColumn('where', 'Where', found => found.whereabouts.replace(/^ in /, ''), 'name'),
      numberColumn('core', 'Core'),
      textColumn('address', 'Address', found => found.address ?? '', 'code'),
    ],
  }, violationStory), listed < run.violation_count && note(`These are ${count(listed)} of ${count(run.violation_count)}.`)), elsewhere];
}
