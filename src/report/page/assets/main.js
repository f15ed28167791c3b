// The frame of the page: its heading, the bar of choices, and the sections.

const isPlural = data.is_sweep || runs.length > 1;
const programName = run => run.point[0]?.[1] ?? run.subject;

/** An id, a title, the keys of the view that it follows, and what it shows. */
const SECTIONS = [
  isPlural && ['designs', `${capital(RUN_NOUN)}s`, ['program', 'reference', data.is_sweep || runs.length > MOST_COLUMNS ? 'measure' : ''], designsSection],
  isPlural && ['changes', 'Changes', ['run', 'reference', 'measure'], changesSection],
  ['energy', 'Energy', ['run'], energySection],
  ['functions', 'Functions', ['run', 'measure'], functionsSection],
  ['code', 'Code', ['run', 'measure', 'place'], codeSection],
  ['timeline', 'Timeline', ['run', 'measure'], timelineSection],
  ['registers', 'Registers', ['run'], registersSection],
  runs.some(run => run.detail?.mesh) && ['mesh', 'Mesh', ['run'], meshSection],
  ['sharing', 'Sharing', ['run'], sharingSection],
  ['violations', 'Violations', ['run'], violationsSection],
  ['provenance', 'Provenance', ['run', 'reference'], provenanceSection],
].filter(Boolean);

/** The run to begin with: the last with violations, or else the last design on the reference's settings. */
function firstChoice(program) {
  const group = runsOf(program).filter(run => run.detail);
  const isFair = run => run !== group[0] && settingsOf(run) === settingsOf(group[0]);
  return group.findLast(run => run.violation_count > 0) ?? group.findLast(isFair)
    ?? group.findLast(run => run.column !== null) ?? runsOf(program)[0];
}

function choices() {
  const offered = runsOf(view.program).filter(run => run.detail || run === view.run || run === view.reference)
    .map(run => [run, nameOf(run)]);
  const programs = [...new Map(runs.map(run => [run.program, programName(run)]))];
  return [
    programs.length > 1 && chooser('program', 'Program', programs, view.program, program => update({ run: firstChoice(program) })),
    isPlural && chooser('run', capital(RUN_NOUN), offered, view.run, run => update({ run })),
    isPlural && chooser('reference', 'Against', offered, view.reference, reference => update({ reference })),
    view.run.has_models && chooser('measure', 'Energy', measures.map((_, index) => [index, measureName(index)]),
      view.measure, measure => update({ measure })),
  ];
}

function themeButton() {
  const prefersDark = matchMedia('(prefers-color-scheme: dark)');
  const button = html('button', { type: 'button', id: 'theme', onclick: () => apply(currentTheme() === LIGHT) });
  function apply(dark) {
    document.documentElement.dataset.theme = dark ? 'dark' : 'light';
    button.textContent = dark ? 'Light' : 'Dark';
    paintFigures();
  }
  prefersDark.addEventListener('change', () => apply(prefersDark.matches));
  apply(prefersDark.matches);
  return button;
}

function heading() {
  const programs = counted(distinct(runs.map(run => run.program)).length, 'program');
  const title = data.is_sweep ? `A sweep of ${counted(runs.length + data.failures.length, 'point')}` : runs[0]?.subject ?? 'No results';
  const prices = distinct(runs.filter(run => run.has_models).map(run => run.prices));
  const about = [
    data.is_sweep ? programs : isPlural ? counted(runs.length, 'design') : runs[0]?.design,
    prices.length > 0 && `${prices.slice(0, MOST_NOTICES).join(', ')} prices`,
    runs.length > 0 && runs.every(run => run.violation_count === 0) && 'checked, with no violation',
  ];
  document.title = `${title} · frugal`;
  return html('header', {},
    html('div', { class: 'brand' }, html('span', {}, 'frugal'), themeButton()),
    html('h1', {}, title), html('p', {}, about.filter(Boolean).join(' · ')), allNotices());
}

function addSection(main, [id, title, keys, make]) {
  const node = main.appendChild(html('section', { id, tabindex: -1 }));
  const about = () => {
    if (id === 'designs') return data.is_sweep && programName(view.run);
    return id === 'changes' ? `${nameOf(view.run)} against ${nameOf(view.reference)}` : isPlural && nameOf(view.run);
  };
  watch(keys, () => {
    refill(node, html('h2', {}, title, ' ', html('small', {}, about())), make());
    queueMicrotask(paintFigures);
  });
}

function start() {
  const [main, choosers] = [html('main'), html('div', { class: 'choosers' })];
  document.body.append(heading(), main, tip);
  if (runs.length === 0) return fill(main, {}, [html('section', {}, failuresCard())]);
  Object.assign(view, { run: firstChoice(0), reference: runs[0] });
  const bar = html('div', { class: 'bar' }, html('div', {},
    html('nav', { 'aria-label': 'Sections' }, SECTIONS.map(([id, title]) => html('a', { href: `#${id}` }, title))), choosers));
  main.before(bar);
  watch(['run', 'reference', 'measure'], () => refill(choosers, choices()));
  SECTIONS.forEach(section => addSection(main, section));
  // A section that is jumped to must clear the bar, whose height depends on the window.
  const fit = () => {
    document.documentElement.style.setProperty('--bar', `${bar.offsetHeight}px`);
    paintFigures();
  };
  addEventListener('resize', fit);
  return fit();
}

start();
