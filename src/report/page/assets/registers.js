// The register files as heat maps: a row for each partition, and a cell for each register.

const celsius = (file, value) => (Number.isFinite(value) ? `${value.toFixed(1)} °C` : file.runaway ? 'runaway' : NO_VALUE);

function heatMap(file) {
  const accesses = file.names.map((_, at) => file.reads[at] + file.writes[at]);
  const [total, most, size] = [sumOf(accesses), maxOf(accesses), Math.ceil(accesses.length / file.weights.length)];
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
  return card(file.file === 'float' ? 'Floating-point registers' : 'Integer registers', heatMap(file), facts([
    ['Accesses', count(sumOf(file.weights))],
    ['Imbalance', file.imbalance.toFixed(3)],
    ['Worst window', view.run.has_models && `${celsius(file, worst.steady_peak_c)} if it lasted; cycles ${count(worst.start)} to ${count(worst.end)}`],
    ['Peak in this run', view.run.has_models && `${celsius(file, file.transient_peak_c)}, from a cold start`],
  ]));
}

function registersSection() {
  const { detail } = view.run;
  if (!detail) return note(ONLY_TOTALS);
  const files = detail.registers.filter(file => sumOf(file.weights) > 0);
  if (files.length === 0) return note('This result has no register accesses.');
  return [
    columnsOf(files.map(registerCard)),
    note('Each row is a partition, with its share of the accesses of all cores and its steady temperature on a typical busy core. ',
      'Temperatures rest on the assumed heat.* settings.'),
  ];
}
