// Making elements. A string always becomes a text node; nothing here parses markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith('on')) node.addEventListener(name.slice(2), value);
    // The page's policy allows styles only through the object model.
    else if (name.startsWith('--')) node.style.setProperty(name, value);
    else if (isShown(value)) node.setAttribute(name, value);
  }
  for (const child of children.flat(Infinity).filter(isShown)) node.append(child);
  return node;
}

const isShown = value => value !== null && value !== undefined && value !== false;
const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

function refill(node, ...children) {
  node.replaceChildren();
  return fill(node, {}, children);
}

const note = (...children) => html('p', { class: 'note' }, children);
const link = (text, onclick) => html('button', { type: 'button', class: 'link', title: text, onclick }, text);
const card = (title, ...children) => html('div', { class: 'card' }, title && html('h3', {}, title), children);
const columnsOf = (...children) => html('div', { class: 'columns' }, children);

/** A fold whose content is made when it is first opened. */
function fold(id, summary, make) {
  const node = html('details', { id }, html('summary', {}, summary));
  node.addEventListener('toggle', () => fill(node, {}, [make()]), { once: true });
  return node;
}

/** `options` are pairs of a value and its text. */
function chooser(id, label, options, chosen, choose) {
  const select = html('select', { id, onchange: () => choose(options[select.selectedIndex][0]) },
    options.map(([, text]) => html('option', {}, text)));
  select.selectedIndex = options.findIndex(([value]) => value === chosen);
  return html('label', { class: 'chooser' }, html('span', {}, label), select);
}

/** Pairs of a name and a value, less those with no value. */
const facts = pairs => html('dl', { class: 'facts' },
  pairs.filter(([, value]) => value).map(([name, value]) => [html('dt', {}, name), html('dd', {}, value)]));

const range = (from, to) => Array.from({ length: Math.max(0, to - from) }, (_, index) => from + index);
const sumOf = (items, value = it => it) => items.reduce((sum, item, index) => sum + value(item, index), 0);
const maxOf = (items, value = it => it) => items.reduce((most, item) => Math.max(most, value(item)), -Infinity);
const minOf = (items, value = it => it) => -maxOf(items, item => -value(item));
const distinct = items => [...new Set(items)];

/** The item with the largest `value`; the first of several. */
const largest = (items, value) => items.reduce((best, item) => (value(item) > value(best) ? item : best), items[0]);
