// What it takes to repeat a run.

/** As a shell would need it. */
const quoted = word => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);
const mono = text => text && html('code', {}, text);

function programFacts({ name, sha256, arguments: given, environment, status }) {
  return [
    ['Program', mono([name, ...given].map(quoted).join(' '))],
    ['Its SHA-256', mono(sha256)],
    ['Its environment', mono(environment.map(quoted).join(' '))],
    ['Its exit status', status === null ? 'it did not exit' : `${status}`],
  ];
}

function provenanceSection() {
  const { run, reference, run: { detail } } = view;
  if (!detail) return note(ONLY_TOTALS);
  const theirs = new Map(reference.detail?.settings);
  const differing = detail.settings.filter(([key, value]) => theirs.has(key) && theirs.get(key) !== value);
  const others = detail.objects.filter(object => !detail.programs.some(program => program.sha256 === object.sha256));
  const terminals = ['input', 'output', 'error'].filter((_, index) => detail.terminals[index]);
  const prices = Object.entries(detail.prices.event_pj).map(([event, parts]) =>
    [event, Object.entries(parts).map(([part, price]) => `${price} for ${words(part)}`).join(', ')]);
  const text = content => () => html('pre', { tabindex: 0 }, content);
  return card(null,
    facts([
      ['Made by', `frugal ${detail.version}`],
      ['Point', pointName(run.point)],
      ['Mechanisms', detail.mechanisms.join(' + ') || 'none'],
      ['Policy', detail.policy?.name],
      ['Unlike the reference', mono(differing.map(([key, value]) => `${key}=${value}`).join(' '))],
      ['Prices', run.has_models && `${run.prices}, with ${power(detail.prices.leakage_mw)} of leakage`],
      ['Region of interest', detail.region_of_interest],
      ['Instruction limit', detail.max_instructions !== null && count(detail.max_instructions)],
      ['Terminals', terminals.length > 0 && `standard ${terminals.join(', ')}`],
      ['Ending', `${endingOf(run)}, with status ${detail.status}`],
      ...detail.programs.slice(0, MOST_COLUMNS).flatMap(programFacts),
      ...Object.entries(detail.boot?.files ?? {}).map(([option, file]) => [`--${option}`, mono(`${file.name} ${file.sha256}`)]),
      ['--append', mono(detail.boot?.append)],
    ]),
    noticeList(detail.left_out.slice(0, MOST_NOTICES).map(it => ['plain', it])),
    fold('settings-fold', `Settings (${detail.settings.length})`, () => pairsTable('settings', ['Setting', 'Value'], detail.settings)),
    fold('counters-fold', `Counters (${detail.counters.length})`, () =>
      pairsTable('counters', ['Counter', 'Count'], detail.counters.map(([name, times]) => [name, count(times)]))),
    prices.length > 0 && fold('prices-fold', `Prices (${prices.length})`, () => pairsTable('prices', ['Event', 'Picojoules'], prices)),
    (others.length > 0 || detail.programs.length > MOST_COLUMNS) && fold('objects-fold', `ELF files (${detail.objects.length})`, () =>
      pairsTable('objects', ['File', 'SHA-256'], detail.objects.map(object => [object.name, object.sha256]))),
    detail.plan && fold('plan-fold', 'Plan', text(detail.plan)),
    detail.policy?.source && fold('policy-fold', 'Policy script', text(detail.policy.source)));
}
