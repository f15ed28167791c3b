// Numbers for people. Shares and changes are rounded as they are in the terminal.

const ENERGY_UNITS = ['pJ', 'nJ', 'µJ', 'mJ', 'J'];
const TIME_UNITS = ['ns', 'µs', 'ms', 's'];
const POWER_UNITS = ['mW', 'W'];
const CYCLE_UNITS = ['', 'thousands', 'millions', 'billions'];
const NO_VALUE = '–';

/** The unit that suits `value`, and its size; each of `units` is a thousand of the one before. */
function unitFor(value, units) {
  let step = 0;
  while (Math.abs(value) / 1000 ** step >= 999.95 && step + 1 < units.length) step += 1;
  return { name: units[step], size: 1000 ** step };
}

/** Four figures. */
function scaled(value, units) {
  if (!Number.isFinite(value)) return NO_VALUE;
  if (value === 0) return '0';
  const unit = unitFor(value, units);
  return `${minus((value / unit.size).toPrecision(4))} ${unit.name}`;
}

const minus = text => text.replace(/^-/, '−');
const signed = (value, show) => (value > 0 ? '+' : '') + show(value);
const grouping = new Intl.NumberFormat('en-US', { maximumFractionDigits: 0 });
const count = value => (Number.isFinite(value) ? minus(grouping.format(value)) : NO_VALUE);
const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? '' : 's'}`;
const energy = picojoules => scaled(picojoules, ENERGY_UNITS);
const energyChange = picojoules => signed(picojoules, energy);
const duration = nanoseconds => scaled(nanoseconds, TIME_UNITS);
const power = milliwatts => scaled(milliwatts, POWER_UNITS);
const bits = value => (Number.isFinite(value) ? `${value.toFixed(1)} bits` : '');
const words = name => name.replace(/[_-]/g, ' ');
const capital = text => text.charAt(0).toUpperCase() + text.slice(1);

function bytes(value) {
  const step = [3, 2, 1].find(it => value >= 1024 ** it && value % 1024 ** it === 0);
  return step ? `${count(value / 1024 ** step)} ${'KMG'[step - 1]}iB` : `${count(value)} B`;
}

function share(part, whole) {
  const percent = (100 * part) / whole;
  if (!Number.isFinite(percent)) return NO_VALUE;
  if (percent === 0 || percent >= 1) return `${percent.toFixed(1)}%`;
  return percent >= 0.01 ? `${percent.toFixed(2)}%` : '<0.01%';
}

/** Nothing if there is no change, or if `old` is zero. */
function change(old, now) {
  const percent = (100 * (now - old)) / old;
  if (old === now || !Number.isFinite(percent)) return '';
  if (percent >= 1000) return `×${(now / old).toFixed(0)}`;
  return `${percent < 0 ? '−' : '+'}${Math.abs(percent).toFixed(Math.abs(percent) < 0.995 ? 2 : 1)}%`;
}

/** A change as an element, coloured unless it rounds to nothing. */
function changeMark(old, now) {
  const text = change(old, now);
  return html('span', { class: `change ${/[1-9]/.test(text) ? (now < old ? 'less' : 'more') : ''}` }, text);
}
