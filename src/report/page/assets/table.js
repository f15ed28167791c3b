// A sortable table that holds one page of its rows at a time.

/** By table, so that an order outlives a change of design. */
const chosenOrders = new Map();
const collator = new Intl.Collator('en', { numeric: true });

/**
 * A column has an `id`, a `head` and a `value(row)`; perhaps `show(value, row)`, a `rank(row)` to
 * sort by in place of the value, and a `kind`: `text`, `name` or `code` if it is not a number.
 * Without an `order`, which is a column's id or '' for the rows' own, it cannot be sorted.
 * `dress(row)` gives a row's attributes. The element's `reveal(row)` turns to that row.
 */
function table({ id, columns: all, rows, order, pageSize = 15, dress = () => ({}), foot }) {
  const columns = all.filter(Boolean);
  const [head, body, pager] = [html('tr'), html('tbody'), html('div', { class: 'pager' })];
  const cell = (column, row) => {
    const value = column.value(row);
    const shown = column.show ? column.show(value, row) : column.kind ? value : count(value);
    const exact = column.show === energy || column.show === energyChange ? `${value} pJ` : null;
    const title = exact ?? (column.kind === 'name' && typeof shown === 'string' ? shown : null);
    return html('td', { class: column.kind ?? (value === 0 ? 'zero' : null), title }, shown);
  };
  const line = (row, attributes) => html('tr', attributes, columns.map(column => cell(column, row)));
  const scroller = html('div', { class: 'scroller', tabindex: 0 },
    html('table', {}, html('thead', {}, head), body, foot !== undefined && html('tfoot', {}, line(foot, {}))));
  let [sorted, page] = [rows, 0];
  let [by, descending] = chosenOrders.get(id) ?? [order, true];
  if (!columns.some(column => column.id === by)) [by, descending] = [order, true];

  const lastPage = () => Math.max(0, Math.ceil(rows.length / pageSize) - 1);
  const position = html('span', { 'aria-live': 'polite' });
  const turns = [['First', () => 0], ['Previous', () => page - 1], ['Next', () => page + 1], ['Last', lastPage]]
    .map(([text, to]) => html('button', { type: 'button', onclick: () => turn(to()) }, text));
  if (rows.length > pageSize) pager.append(position, ...turns);

  function turn(to) {
    page = Math.min(Math.max(0, to), lastPage());
    const [first, shown] = [page * pageSize, sorted.slice(page * pageSize, (page + 1) * pageSize)];
    refill(body, shown.map(row => line(row, dress(row))));
    position.textContent = `${count(first + 1)}–${count(first + shown.length)} of ${count(rows.length)}`;
    turns.forEach((button, index) => button.setAttribute('aria-disabled', page === (index < 2 ? 0 : lastPage())));
    scroller.scrollTop = 0;
  }

  function sort() {
    const column = columns.find(it => it.id === by);
    if (column) {
      const [keys, sign] = [rows.map(row => (column.rank ?? column.value)(row)), descending ? -1 : 1];
      const compare = typeof keys[0] === 'string' ? collator.compare : (a, b) => a - b;
      sorted = range(0, rows.length).sort((a, b) => sign * compare(keys[a], keys[b])).map(index => rows[index]);
    }
    columns.forEach((it, index) => {
      if (it === column) head.children[index].setAttribute('aria-sort', descending ? 'descending' : 'ascending');
      else head.children[index].removeAttribute('aria-sort');
    });
    turn(0);
  }

  function sortBy(column) {
    [by, descending] = [column.id, by === column.id ? !descending : !column.kind];
    chosenOrders.set(id, [by, descending]);
    sort();
  }

  refill(head, columns.map(column => html('th', { scope: 'col', class: column.kind, 'data-column': column.id },
    order === undefined ? column.head : html('button', { type: 'button', onclick: () => sortBy(column) }, column.head))));
  sort();

  const node = html('div', { id, class: 'table' }, scroller, pager);
  node.reveal = row => {
    const index = Math.max(0, sorted.indexOf(row));
    turn(Math.floor(index / pageSize));
    scroller.scrollTop = (body.children[index % pageSize]?.offsetTop ?? 0) - scroller.clientHeight / 2;
  };
  node.redress = () => [...body.children].forEach((tr, index) =>
    tr.setAttribute('class', dress(sorted[page * pageSize + index]).class ?? ''));
  return node;
}

const textColumn = (id, head, value, kind = 'text') => ({ id, head, value, kind });

/** A share of `whole`, over a bar of that length. */
const shareColumn = (id, head, value, whole) => ({
  id, head, value,
  show: part => html('span', { class: 'meter', '--part': whole > 0 ? Math.min(1, part / whole) : 0 }, share(part, whole)),
});

/** A table of pairs of a name and a text, with a box that filters it. */
function pairsTable(id, heads, pairs) {
  const columns = heads.map((head, index) => textColumn(head, head, pair => pair[index]));
  return filtered(`${id}-filter`, pairs, pair => pair[0], rows => table({ id, columns, rows, pageSize: 25 }));
}

/** `make(rows)` again whenever the reader types, with the rows whose `text` has what was typed. */
function filtered(id, rows, text, make) {
  const holder = html('div', {}, make(rows));
  const oninput = event => {
    const wanted = event.target.value.toLowerCase();
    refill(holder, make(rows.filter(row => text(row).toLowerCase().includes(wanted))));
  };
  return [html('input', { id, type: 'search', placeholder: 'Filter by name', 'aria-label': 'Filter by name', oninput }), holder];
}
