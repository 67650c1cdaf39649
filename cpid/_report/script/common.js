"use strict";
// What every part of the page shares: the data, the selection, and helpers for controls and plots.

const data = JSON.parse(document.getElementById("data").textContent);
const { axes, values } = data;
const INK = "#222";
const ACCENT = "#D55E00";
const STATUS = ["pending", "done", "failed"];
const DONE = 1;
const MEASURES = {
  risk: "risk",
  delay: "delay",
  ...(!data.isTest && { false_alarm_rate: "false-alarm rate" }),
  ...(data.regimes.length > 2 && { misidentification_rate: "misidentification rate" }),
};
const RATES = Object.keys(MEASURES).filter((name) => name.endsWith("_rate"));
const simulated = values.delay.some((delay) => delay !== null);
const axisNames = axes.map((axis) => axis.name);
const longest = axes.map((_, d) => d).sort((d, e) => axes[e].labels.length - axes[d].labels.length);

// A configuration has an index along each axis, and a flat one in the lists of `values`.
const position = axes.map((axis) => (axis.numbers ? Math.floor((axis.labels.length - 1) / 2) : 0));
const flat = (index) => index.reduce((sum, k, d) => sum * axes[d].labels.length + k, 0);
const moved = (index, d, k) => index.map((old, e) => (e === d ? k : old));
const unflat = (n) => axes.reduceRight(
  ([left, index], { labels }) => [Math.floor(left / labels.length), [left % labels.length, ...index]], [n, []])[1];
const along = (d) => axes[d].labels.map((_, k) => flat(moved(position, d, k)));
const describe = (n) => unflat(n).map((k, d) => `${axes[d].name}\u00a0=\u00a0${axes[d].labels[k]}`).join(", ");

function select(n) {
  position.splice(0, axes.length, ...unflat(n));
  draw();
}

const short = (x, digits = 4) => (x === null ? "–" : String(Number(x.toPrecision(digits))));
const percent = (x, digits) => (x === null ? "–" : `${short(100 * x, digits)}%`);
const inUnits = (name, x, digits) => (RATES.includes(name) ? percent : short)(x, digits);
const withError = (name, n) => `${inUnits(name, values[name][n], 4)}\u00a0±\u00a0${inUnits(name, values[`${name}_se`][n], 2)}`;
// plotly reads tags in its labels, and users' names must stay text.
const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const clipped = (text, most) => plain(text.length > most ? `${text.slice(0, most - 1)}…` : text);

const byId = (id) => document.getElementById(id);

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function fillTable(id, rows, heading) {
  const table = byId(id);
  table.replaceChildren();
  for (const [k, row] of (heading && rows.length ? [heading, ...rows] : rows).entries()) {
    const line = add(table, "tr");
    for (const cell of row) add(line, heading && !k ? "th" : "td", { textContent: cell });
  }
}

function addChoice(id, name, labels, first = 0, onChange = draw) {
  const choice = add(add(byId(id), "label", { textContent: `${name} ` }), "select", { name });
  for (const label of labels) add(choice, "option", { textContent: label });
  choice.selectedIndex = first;
  choice.parentNode.hidden = labels.length < 2;
  choice.addEventListener("change", () => onChange(choice.selectedIndex));
  return choice;
}

// Each option is a span, so that a narrow page breaks the line only between options.
function showCommand(id, n) {
  byId(id).replaceChildren();
  if (n === null) return;
  const selects = unflat(n).map((k, d) => `--select ${axes[d].selects[k]}`);
  for (const [k, part] of [`cpid solve ${data.store}`, ...selects, "--output rule.cpid"].entries()) {
    if (k) byId(id).append(" ");
    add(byId(id), "span", { textContent: part });
  }
}

function plot(id, traces, layout) {
  const common = { margin: { l: 50, r: 15, t: 10, b: 45 }, font: { color: INK }, hovermode: "closest", dragmode: false, legend: { orientation: "h", y: 1, yanchor: "bottom" } };
  Plotly.react(byId(id), traces, { ...common, width: byId(id).clientWidth || undefined, height: byId(id).clientHeight || undefined, ...layout }, { displayModeBar: false });
}

function message(id, text) {
  const hidden = { visible: false };
  plot(id, [], { xaxis: hidden, yaxis: hidden, annotations: [{ text, showarrow: false, xref: "paper", yref: "paper" }] });
}

function selectedMark(x, y) {
  return { x: [x], y: [y], name: "selected", mode: "markers", hoverinfo: "skip", marker: { symbol: "circle-open", size: 16, color: ACCENT, line: { width: 2.5 } } };
}

const titled = (text, more = {}) => ({ title: { text, standoff: 8 }, zeroline: false, automargin: true, exponentformat: "e", ...more });
const roomForTicks = (id) => Math.max(3, Math.floor(byId(id).clientWidth / 85));
const everyFew = (items, most) => items.filter((_, k) => k % Math.ceil(items.length / most) === 0);

// plotly's own labels for a log axis run into each other, so the ticks are chosen here.
function logAxis(title, numbers, most, format = short) {
  const positive = numbers.filter((x) => x > 0);
  if (!positive.length) return titled(title);
  const [low, high] = [Math.min, Math.max].map((pick) => positive.reduce((a, b) => pick(a, b)));
  const ticksAt = (steps) => {
    const found = [];
    for (let power = Math.floor(Math.log10(low)); power <= Math.log10(high) + 1; power += 1) found.push(...steps.map((step) => step * 10 ** power));
    return found.filter((x) => x > low / 1.1 && x < high * 1.1);
  };
  const fitting = [[1, 2, 5], [1, 3]].map(ticksAt).find((ticks) => ticks.length <= most) ?? everyFew(ticksAt([1]), most);
  const tickvals = fitting.length > 1 ? fitting : [...new Set([low, high])];
  return titled(title, { type: "log", tickvals, ticktext: tickvals.map((x) => format(x, 3)), tickangle: 0 });
}

// An axis with a place for each value, numbered from 0.
function steppedAxis({ name, labels }, most) {
  const tickvals = everyFew(labels.map((_, k) => k), most);
  return titled(name, { tickvals, ticktext: tickvals.map((k) => clipped(labels[k].split(",")[0], 14)), range: [-0.5, labels.length - 0.5] });
}

// Where an axis's values go on a chart, and the chart's axis for them.
function placed(axis, id) {
  const { name, numbers, labels } = axis;
  if (!numbers) return [labels.map((_, k) => k), steppedAxis(axis, 2 * roomForTicks(id))];
  const isLog = numbers[0] > 0 && numbers[(numbers.length - 1) >> 1] < 0.35 * (numbers[0] + numbers.at(-1));
  return [numbers, isLog ? logAxis(name, numbers, roomForTicks(id)) : titled(name)];
}
