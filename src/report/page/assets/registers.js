// The register files as heat maps, with a row for each partition, and what switches of them took.

const FILE_TITLES = new Map([['float', 'Floating-point registers'], ['pool', 'Spare registers']]);
const celsius = (file, value) => (Number.isFinite(value) ? `${value.toFixed(1)} °C` : file.runaway ? 'runaway' : NO_VALUE);

/** The last partition of a pool may be short. */
const partitionSize = file => 2 ** Math.ceil(Math.log2(file.names.length / file.weights.length));

function heatMap(file) {
  const accesses = file.names.map((_, at) => file.reads[at] + file.writes[at]);
  const [total, most, size] = [sumOf(accesses), maxOf(accesses), partitionSize(file)];
  const cell = at => html('div', {
    class: 'register', '--heat': accesses[at] / most,
    title: `${file.names[at]}: ${counted(file.reads[at], 'read')}, ${counted(file.writes[at], 'write')}`,
  }, html('code', {}, file.names[at]), html('span', {}, accesses[at] > 0 ? share(accesses[at], total) : NO_VALUE));
  const row = (weight, part) => html('div', { class: 'partition' },
    range(part * size, Math.min((part + 1) * size, accesses.length)).map(cell),
    html('div', { class: 'temperature', '--heat': weight / maxOf(file.weights) },
      html('strong', {}, celsius(file, file.steady_c?.[part])), html('span', {}, share(weight, total))));
  return html('div', { class: 'heat-map', id: `${file.file}-registers` }, file.weights.map(row));
}

function registerCard(file) {
  const worst = file.worst_window;
  return card(FILE_TITLES.get(file.file) ?? 'Integer registers', heatMap(file), facts([
    ['Accesses', count(sumOf(file.weights))],
    ['Imbalance', file.imbalance.toFixed(3)],
    ['Worst window', view.run.has_models && `${celsius(file, worst.steady_peak_c)} if it lasted; cycles ${count(worst.start)} to ${count(worst.end)}`],
    ['Peak in this run', view.run.has_models && `${celsius(file, file.transient_peak_c)}, from a cold start`],
  ]));
}

/** The maps of all cores together, or of the one that is chosen. */
function registerMaps(files) {
  const cores = distinct(files.map(file => file.core ?? null));
  const pane = html('div');
  const show = core => refill(pane,
    columnsOf(files.filter(file => (file.core ?? null) === core).map(registerCard)),
    note('Each row is a partition, with its share of the accesses ',
      core === null ? 'of all cores and its steady temperature on a typical busy core. '
        : 'of this core, context switches included, and its steady temperature. ',
      'Temperatures rest on the assumed heat.* settings.'));
  show(cores[0]);
  const options = cores.map(core => [core, core === null ? 'All together' : String(core)]);
  return [cores.length > 1 && html('p', {}, chooser('register-core', 'Core', options, cores[0], show)), pane];
}

/** A row for each run of the program in which a thread was preempted. */
function switchesCard() {
  const rows = runsOf(view.program).filter(run => run.detail?.switches);
  if (rows.length === 0) return null;
  const figure = ([name], at) => ({ id: `figure-${at}`, head: capital(name), value: run => run.detail.switches[at][1], show: String });
  return card('Context switches', table({
    id: 'switches', rows, pageSize: 8, dress: run => ({ class: rows.length > 1 && run === view.run ? 'marked' : null }),
    columns: [textColumn('run', capital(RUN_NOUN), run => nameOf(run), 'name'), ...rows[0].detail.switches.map(figure)],
  }), note('Times are in cycles. The response is the wait, and the time to save and restore registers.'));
}

function registersSection() {
  const { detail } = view.run;
  if (!detail) return note(ONLY_TOTALS);
  const files = detail.registers.filter(file => sumOf(file.weights) > 0);
  return [files.length > 0 ? registerMaps(files) : note('This result has no register accesses.'), switchesCard()];
}
