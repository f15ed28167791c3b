// What every chart shares: colours, text, axes, legends, tips, and saving as SVG.
// Charts use presentation attributes only, so a saved one needs no style sheet.

const FONT = 'Helvetica, Arial, sans-serif';
const FONT_SIZE = 12;
/** A saved chart's text is about 6.5 points high in a column of a paper; a wide one's, across the page. */
const [COLUMN_WIDTH, PAGE_WIDTH] = [460, 920];

// Parts have Paul Tol's muted colours and series have Okabe and Ito's; both suit colour-blind readers.
const LIGHT = {
  paper: '#ffffff', ink: '#1c2430', faint: '#586374', grid: '#e3e7ed', less: '#0072b2', more: '#d55e00',
  parts: ['#b4bcc8', '#332288', '#88ccee', '#117733', '#ddcc77', '#882255', '#44aa99', '#cc6677', '#999933', '#aa4499'],
  series: ['#0072b2', '#e69f00', '#009e73', '#d55e00', '#cc79a7', '#56b4e9', '#1c2430', '#999933'],
};
const DARK = {
  paper: '#1a202a', ink: '#e4e9f0', faint: '#9ba7b7', grid: '#303a48', less: '#56b4e9', more: '#f08a3c',
  parts: ['#657184', '#7d6be0', '#88ccee', '#238f48', '#ddcc77', '#a83570', '#44aa99', '#dd7f8e', '#999933', '#c75fb6'],
  series: ['#3d9be0', '#e69f00', '#19b88c', '#e8702a', '#cc79a7', '#9ad5f5', '#e4e9f0', '#b3b34d'],
};
const currentTheme = () => (document.documentElement.dataset.theme === 'dark' ? DARK : LIGHT);
const partColour = (theme, measure) => theme.parts[PARTS.indexOf(measure) % theme.parts.length] ?? theme.less;
const partKeys = (theme, parts) => parts.map(part => ({ name: measureName(part), colour: partColour(theme, part) }));

const ruler = document.createElement('canvas').getContext('2d');
ruler.font = `${FONT_SIZE}px ${FONT}`;
/** With room to spare, since a saved chart may meet a wider font. */
const textWidth = text => ruler.measureText(text).width * 1.05;

/** `text` within `width`. It loses its middle, since names tend to differ at their ends. */
function fitted(text, width) {
  const letters = [...text];
  const cut = keep => `${letters.slice(0, Math.ceil(keep / 2)).join('')}…${letters.slice(letters.length - (keep >> 1)).join('')}`;
  if (textWidth(text) <= width) return text;
  let keep = Math.min(letters.length - 1, Math.floor(width / 3));
  while (keep > 1 && textWidth(cut(keep)) > width) keep -= 1;
  return cut(Math.max(1, keep));
}

/** `text` in lines of `width`, broken after commas or else at spaces. */
function wrapped(text, width, breaks = /(?<= )/) {
  const lines = [];
  for (const piece of text.split(breaks)) {
    if (lines.length > 0 && textWidth(lines.at(-1) + piece) <= width) lines.push(lines.pop() + piece);
    else lines.push(piece);
  }
  return lines.map(line => fitted(line.trimEnd(), width));
}

const round = value => (Number.isFinite(value) ? Math.round(value * 100) / 100 : 0);
/** XML has no way to write these characters. */
const xmlText = text => text.replace(/[\0-\x1f\ufffe\uffff]/g, '\ufffd');

const SHAPES = [
  r => `m${-r},0a${r},${r} 0 1 0 ${2 * r},0a${r},${r} 0 1 0 ${-2 * r},0z`,
  r => `m${-r},${-r}h${2 * r}v${2 * r}h${-2 * r}z`,
  r => `m0,${-1.25 * r}l${1.25 * r},${2.25 * r}h${-2.5 * r}z`,
  r => `m0,${-1.25 * r}l${1.25 * r},${1.25 * r}l${-1.25 * r},${1.25 * r}l${-1.25 * r},${-1.25 * r}z`,
  r => `m0,${1.25 * r}l${1.25 * r},${-2.25 * r}h${-2.5 * r}z`,
];
const marker = (shape, x, y, radius = 4) => `M${round(x)},${round(y)}${SHAPES[shape % SHAPES.length](radius)}`;
const box = (x, y, width, height) => `M${round(x)},${round(y)}h${round(width)}v${round(height)}h${round(-width)}z`;

/**
 * An axis with about `most` round ticks that cover `low` to `high`, in the one of `units` that
 * suits. If `tight`, it ends with the data and not at a tick.
 */
function axis(low, high, units, most, tight = false) {
  if (!Number.isFinite(high - low)) [low, high] = [0, 1];
  if (high - low <= Math.abs(high) * 1e-9) {
    const room = Math.abs(high) / 100 || 1;
    [low, high] = [low === 0 ? 0 : low - room, high + room];
  }
  const unit = unitFor(Math.max(-low, high), units);
  const rough = (high - low) / Math.max(5, most);
  const step = [1, 2, 5, 10].map(it => it * 10 ** Math.floor(Math.log10(rough))).find(it => it >= rough) || rough;
  const [first, last] = tight ? [Math.ceil(low / step), Math.floor(high / step)] : [Math.floor(low / step), Math.ceil(high / step)];
  const decimals = Math.min(12, Math.max(0, -Math.floor(Math.log10(step / unit.size) + 1e-9)));
  const ticks = range(0, Math.min(50, last - first + 1)).map(index => (first + index) * step)
    .map(value => ({ value, text: minus((value / unit.size).toFixed(decimals)) }));
  if (!tight) [low, high] = [first * step, last * step];
  return {
    ticks,
    title: name => (unit.name ? `${name} (${unit.name})` : name),
    onto: (from, to) => value => from + ((value - low) / (high - low)) * (to - from),
  };
}

/** A chart while it is drawn, from the top down. `y` is how far it has come. */
class Drawing {
  constructor(width, theme) {
    Object.assign(this, { width, theme, y: 8, nodes: [], tipAt: () => null, onPick: null });
  }

  path(d, attributes) {
    if (d) this.nodes.push(svg('path', { d, ...attributes }));
  }

  rule(x1, y1, x2, y2, stroke = this.theme.grid) {
    this.path(`M${round(x1)},${round(y1)}L${round(x2)},${round(y2)}`, { stroke, fill: 'none' });
  }

  /** `y` is the middle of the letters. */
  text(x, y, text, anchor = 'start', attributes = {}) {
    const place = { x: round(x), y: round(y + 4), 'text-anchor': anchor, fill: this.theme.ink };
    this.nodes.push(svg('text', { ...place, ...attributes }, xmlText(text)));
  }

  /** Each key has a `name` and a `colour`; perhaps a `shape`, and `hollow` or `line`. */
  legend(keys, left = 8) {
    let x = left;
    for (const { name, colour, shape = 1, hollow, line } of keys) {
      const text = fitted(name, this.width - left - 28);
      if (x > left && x + 18 + textWidth(text) > this.width - 4) [x, this.y] = [left, this.y + 19];
      if (line) this.path(`M${x - 1},${this.y + 8}h14`, { stroke: colour, 'stroke-width': 2, 'stroke-dasharray': line.dash });
      else this.path(marker(shape, x + 6, this.y + 8, 5), hollow ? { fill: 'none', stroke: colour } : { fill: colour });
      this.text(x + 17, this.y + 8, text);
      x += 29 + textWidth(text);
    }
    if (keys.length > 0) this.y += 26;
  }

  /** Grid lines from `top` to `bottom`; with a `name`, also the labels and the title beneath. */
  xAxis(scale, [left, right], [top, bottom], name) {
    const x = scale.onto(left, right);
    for (const { value, text } of scale.ticks) {
      this.rule(x(value), top, x(value), bottom);
      const half = textWidth(text) / 2;
      if (name) this.text(Math.min(x(value), this.width - half), bottom + 12, text, 'middle', { fill: this.theme.faint });
    }
    if (!name) return x;
    this.rule(left, bottom, right, bottom, this.theme.faint);
    const title = fitted(scale.title(name), this.width - 8);
    this.text(Math.min((left + right) / 2, this.width - textWidth(title) / 2), bottom + 31, title, 'middle');
    this.y = bottom + 44;
    return x;
  }

  yAxis(scale, [left, right], [top, bottom], name) {
    const y = scale.onto(bottom, top);
    for (const { value, text } of scale.ticks) {
      this.rule(left, y(value), right, y(value));
      this.text(left - 6, y(value), text, 'end', { fill: this.theme.faint });
    }
    const [x, middle] = [Math.max(10, left - 22 - maxOf(scale.ticks, tick => textWidth(tick.text))), round((top + bottom) / 2)];
    this.text(x, middle, scale.title(name), 'middle', { transform: `rotate(-90 ${round(x)} ${middle})` });
    return y;
  }

  remark(text) {
    for (const line of wrapped(text, this.width - 16)) {
      this.text(8, this.y + 8, line, 'start', { fill: this.theme.faint });
      this.y += 16;
    }
  }

  finish(title) {
    const [width, height] = [this.width, Math.ceil(this.y + 4)];
    const frame = { width, height, viewBox: `0 0 ${width} ${height}`, role: 'img', 'aria-label': xmlText(title) };
    return svg('svg', { ...frame, 'font-family': FONT, 'font-size': FONT_SIZE },
      svg('rect', { width, height, fill: this.theme.paper }), this.nodes);
  }
}

const tip = html('div', { class: 'tip', hidden: '' });

function showTip(event, lines) {
  tip.hidden = !lines;
  if (!lines) return;
  refill(tip, lines.map(line => html('div', {}, line)));
  const within = (at, size, room) => `${Math.max(4, at + 14 + size > room ? at - 14 - size : at + 14)}px`;
  tip.style.left = within(event.clientX, tip.offsetWidth, document.documentElement.clientWidth);
  tip.style.top = within(event.clientY, tip.offsetHeight, innerHeight);
}

/** Draws the charts that do not yet fit their width or the theme. */
const paintFigures = () => document.querySelectorAll('figure').forEach(node => node.paint());

/**
 * A chart with its caption. `draw(drawing)` may be called again, at any width and in any theme.
 * A chart of one run takes it as `of`, and then says what is wrong with it.
 */
function figure({ id, title, draw, of, controls, savedWidth = COLUMN_WIDTH }) {
  const render = (width, theme) => {
    const drawing = new Drawing(width, theme);
    draw(drawing);
    if (of && !isSound(of)) drawing.remark(`This run: ${flaws(of).join(', ')}.`);
    return drawing;
  };
  const save = () => {
    const image = render(savedWidth, LIGHT).finish(title);
    const source = `${(of ?? view.run).subject}, at ${(of ?? view.run).prices} prices. Drawn by frugal ${data.version}.`;
    image.prepend(svg('title', {}, xmlText(title)), svg('desc', {}, xmlText(source)));
    const text = `<?xml version="1.0" encoding="UTF-8"?>\n${new XMLSerializer().serializeToString(image)}\n`;
    const href = URL.createObjectURL(new Blob([text], { type: 'image/svg+xml' }));
    html('a', { href, download: `${id}.svg` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  };
  let shown;
  const at = event => {
    const { left, top } = plot.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  };
  const plot = html('div', {
    class: 'plot',
    onpointermove: event => showTip(event, shown?.tipAt(...at(event))),
    onpointerleave: event => showTip(event, null),
    onclick: event => shown?.onPick?.(...at(event)),
  });
  const button = html('button', { type: 'button', class: 'save', 'aria-label': `Save as SVG: ${title}`, onclick: save }, 'Save SVG');
  const node = html('figure', { id, class: 'card' }, html('figcaption', {}, html('h3', {}, title), controls, button), plot);
  node.paintAfter = change => {
    change();
    node.paint(true);
  };
  node.paint = (force = false) => {
    const width = Math.max(260, Math.floor(plot.clientWidth));
    if (!force && shown?.width === width && shown.theme === currentTheme()) return;
    shown = render(width, currentTheme());
    refill(plot, shown.finish(title));
  };
  return node;
}
