// Helpers for plotly's charts.

const INK = "#222";
const ACCENT = "#D55E00";
// plotly reads tags in its labels, and users' names must stay text.
const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

// Labels of about `most` letters, which keep the part where each name differs from the one most like it.
function shortened(names, most) {
  const shared = (a, b) => Math.max(0, `${a}\0`.split("").findIndex((letter, k) => letter !== b[k]));
  const cut = (text, room) => (text.length > room ? `${text.slice(0, room - 1)}…` : text);
  const head = Math.floor(most / 3);
  const labels = names.map((name) => {
    if (name.length <= most) return name;
    const alike = names.reduce((longest, other) => Math.max(longest, other === name ? 0 : shared(name, other)), 0);
    if (alike < most - 4) return cut(name, most);
    const from = Math.min(Math.max(name.lastIndexOf(" ", alike) + 1, alike - head), name.length - (most - head));
    return `${name.slice(0, head).trim()}…${cut(name.slice(from).trim(), most - head)}`;
  });
  return labels.map((label, k) => plain(new Set(labels).size < labels.length ? `${k}: ${label}` : label));
}

// Drawing is slow, so a chart that would not change is left alone.
const lastDrawn = new Map();

function plot(id, traces, layout, config) {
  const common = { margin: { l: 50, r: 15, t: 10, b: 45 }, font: { color: INK }, hovermode: "closest", dragmode: false, legend: { orientation: "h", y: 1, yanchor: "bottom" } };
  const whole = { ...common, width: byId(id).clientWidth || undefined, height: byId(id).clientHeight || undefined, ...layout };
  const text = JSON.stringify([traces, whole]);
  if (text === lastDrawn.get(id)) return;
  lastDrawn.set(id, text);
  Plotly.react(byId(id), traces, whole, { displayModeBar: false, ...config });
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
  return titled(name, { tickvals, ticktext: shortened(tickvals.map((k) => labels[k].split(", ")[0]), 14), range: [-0.5, labels.length - 0.5] });
}

// Where an axis's values go on a chart, and the chart's axis for them.
function placed(axis, id) {
  const { name, numbers, labels } = axis;
  if (!numbers) return [labels.map((_, k) => k), steppedAxis(axis, 2 * roomForTicks(id))];
  const isLog = numbers[0] > 0 && numbers[(numbers.length - 1) >> 1] < 0.35 * (numbers[0] + numbers.at(-1));
  return [numbers, isLog ? logAxis(name, numbers, roomForTicks(id)) : titled(name)];
}

// A log scale where the values call for one. It has no place for 0.
function measureAxis(name, numbers, most) {
  const title = measures[name].label + (unitOf(name) && `, in ${unitOf(name)}`);
  if (isShare(name) && numbers.every((x) => x > 0)) return logAxis(title, numbers, most, percent);
  return titled(title, { tickformat: isShare(name) ? "~%" : "", ...(isCount(name) && numbers.every((x) => x < 6) && { dtick: 1 }) });
}
