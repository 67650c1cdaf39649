"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const { axes, values } = data;
const INK = "#222";
const STATUS = ["pending", "done", "failed"];
const RATES = ["reduced_false_alarm_rate", "false_alarm_rate", "misidentification_rate"];
const simulated = values.delay.some((delay) => delay !== null);
const position = axes.map((axis) => (axis.numbers ? Math.floor((axis.labels.length - 1) / 2) : 0));

const byId = (id) => document.getElementById(id);
const flat = (index) => index.reduce((sum, k, d) => sum * axes[d].labels.length + k, 0);
const moved = (index, d, k) => index.map((old, e) => (e === d ? k : old));
const unflat = (n) => axes.reduceRight(
  ([left, index], { labels }) => [Math.floor(left / labels.length), [left % labels.length, ...index]], [n, []])[1];
const short = (x, digits = 4) => (x === null ? "–" : String(Number(x.toPrecision(digits))));
// plotly reads tags in its labels, and users' names must stay text.
const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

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

function addChoice(parent, name, labels, first = 0, onChange = draw) {
  const select = add(add(parent, "label", { textContent: `${name} ` }), "select", { name });
  for (const label of labels) add(select, "option", { textContent: label });
  select.selectedIndex = first;
  select.addEventListener("change", () => onChange(select.selectedIndex));
  return select;
}

function addControl(axis, d) {
  const choose = (k) => { position[d] = k; draw(); };
  if (!axis.numbers) {
    const select = addChoice(byId("controls"), axis.name, axis.labels, 0, choose);
    return () => { select.selectedIndex = position[d]; };
  }
  const label = add(byId("controls"), "label");
  const shown = add(add(label, "span", { textContent: `${axis.name} = ` }), "output");
  const slider = add(label, "input", { type: "range", name: axis.name, min: 0, max: axis.labels.length - 1 });
  slider.addEventListener("input", () => choose(Number(slider.value)));
  return () => { slider.value = position[d]; shown.value = axis.labels[position[d]]; };
}

function plot(id, traces, layout) {
  const common = { margin: { l: 60, r: 15, t: 15, b: 50 }, font: { color: INK }, legend: { orientation: "h", y: 1.1 } };
  Plotly.react(byId(id), traces, { ...common, ...layout }, { responsive: true, displayModeBar: false });
}

function message(id, text) {
  const hidden = { visible: false };
  plot(id, [], { xaxis: hidden, yaxis: hidden, annotations: [{ text, showarrow: false, xref: "paper", yref: "paper" }] });
}

const titled = (text, more = {}) => ({ title: { text }, zeroline: false, automargin: true, exponentformat: "e", ...more });
const ticks = (axis) => axis.numbers || axis.labels.map(plain);

function scale({ name, numbers }) {
  const isLog = numbers && numbers[0] > 0 && numbers[(numbers.length - 1) >> 1] < 0.35 * (numbers[0] + numbers.at(-1));
  return titled(name, isLog ? { type: "log", minorloglabels: "complete" } : { type: numbers ? "linear" : "category" });
}

function drawTriangle(polygons, face) {
  const map = (first, second) => [(2 * first + second) / Math.sqrt(3), second];
  const trace = (points, more) => ({ x: points.map((p) => p[0]), y: points.map((p) => p[1]), mode: "lines", hoverinfo: "skip", ...more });
  const corners = [map(0, 0), map(1, 0), map(0, 1)];
  const traces = Object.entries(polygons).map(([j, numbers]) => {
    const points = [];
    for (let k = 0; k < numbers.length; k += 2) points.push(map(...numbers.slice(k, k + 2).map((n) => n / data.regions.resolution)));
    const color = data.colours[j];
    const style = { mode: points.length < 3 ? "lines+markers" : "lines", fill: "toself", fillcolor: `${color}80`, line: { color } };
    return trace([...points, points[0]], { name: `announce ${plain(data.regimes[j])}`, ...style });
  });
  traces.push(trace([...corners, corners[0]], { line: { color: INK, width: 1 }, showlegend: false }));
  plot("region", traces, {
    margin: { l: 10, r: 10, t: 15, b: 10 },
    showlegend: true,
    xaxis: { visible: false, range: [-0.15, 1.3] },
    yaxis: { visible: false, range: [-0.1, 1.1], scaleanchor: "x" },
    annotations: corners.map(([x, y], k) => ({ x, y, text: plain(data.regimes[face[k]]), showarrow: false, yshift: y ? 12 : -12 })),
  });
}

function drawLine({ V, gamma }, face) {
  const x = data.regions.line;
  const traces = [...new Set(gamma)].filter(Boolean).sort().map((j) => ({
    x: x.filter((_, k) => gamma[k] === j), y: V.filter((_, k) => gamma[k] === j), name: `announce ${plain(data.regimes[j])}`,
    mode: "lines+markers", marker: { size: 4 }, fill: "tozeroy", line: { color: data.colours[j] },
  }));
  traces.push({ x, y: V, name: "V", mode: "lines", line: { color: INK } });
  plot("region", traces, { xaxis: titled(`posterior of ${plain(data.regimes[face[1]])}`, { range: [0, 1] }), yaxis: titled("expected cost") });
}

function drawRegion(here) {
  if (!data.regions) return message("region", "The regions were not stored (resolution = 0)");
  const { pictures, faces, line } = data.regions;
  const face = faceChoice ? faceChoice.selectedIndex : 0;
  if (!pictures[here]) return message("region", `This configuration is ${STATUS[values.status[here]]}`);
  return line ? drawLine(pictures[here], faces[0]) : drawTriangle(pictures[here][face], faces[face]);
}

function drawFigures(here) {
  const at = (name, digits) => short(values[name][here], digits);
  const withError = (name) => `${at(name, 6)} ± ${at(`${name}_se`, 2)}`;
  const rows = [["status", STATUS[values.status[here]]]];
  if (values.status[here] === 1) {
    rows.push(
      ["Bayes risk R*", `${at("risk", 6)}, in [${at("risk_lower", 7)}, ${at("risk_upper", 7)}]`],
      ["the bracket", `${values.converged[here] ? "converged" : "NOT converged"}, ${values.certified[here] ? "proven" : "estimated"}`]);
  }
  if (values.delay[here] !== null) {
    rows.push(["simulated risk", withError("empirical_risk")], ["the same, variance-reduced", withError("reduced_risk")]);
    rows.push(...[...RATES, "delay"].map((name) => [data.longNames[name], at(name)]));
  }
  fillTable("figures", rows);
  const rules = Object.entries(data.rules).map(([name, rule]) => [name, ...Object.values(rule).map((each) => short(each[here]))]);
  fillTable("rules", rules, ["rule", "risk", "false alarms", "delay"]);
}

function drawAlong(here) {
  const d = alongChoice.selectedIndex;
  const x = ticks(axes[d]);
  const along = (name) => x.map((_, k) => values[name][flat(moved(position, d, k))]);
  const color = data.colours[1];
  const bound = axes[d].numbers ? { mode: "lines", line: { color, width: 1 } } : { mode: "markers", marker: { symbol: "line-ew-open", size: 24, color } };
  const errors = along("empirical_risk_se").map((error) => 2 * error);
  plot("along", [
    { x, y: along("risk_lower"), name: "lower bound", showlegend: false, ...bound },
    { x, y: along("risk_upper"), name: "bounds on R*", fill: axes[d].numbers ? "tonexty" : "none", ...bound },
    { x, y: along("empirical_risk"), name: "simulated, ± 2 s.e.", mode: "markers", marker: { color: INK, size: 5 }, error_y: { array: errors, thickness: 1, width: 0 } },
    selected(x[position[d]], values.risk[here]),
  ], { xaxis: scale(axes[d]), yaxis: titled("Bayes risk") });
}

function selected(x, y) {
  return { x: [x], y: [y], name: "selected", mode: "markers", hoverinfo: "skip", marker: { symbol: "circle-open", size: 15, color: "#D55E00", line: { width: 2.5 } } };
}

function drawHeat() {
  const [v, d, e] = heatChoices.map((choice) => choice.selectedIndex);
  if (d === e) return message("heat", "Choose two different axes");
  const [x, y] = [ticks(axes[d]), ticks(axes[e])];
  const z = y.map((_, row) => x.map((_, column) => values[heatNames[v]][flat(moved(moved(position, d, column), e, row))]));
  if (z.flat().every((value) => value === null)) return message("heat", "None of these is finished");
  return plot("heat", [{ type: "heatmap", x, y, z, colorscale: "Cividis", name: "" }, selected(x[position[d]], y[position[e]])],
    { xaxis: scale(axes[d]), yaxis: scale(axes[e]), showlegend: false });
}

function drawTradeoff(here) {
  const name = rateNames[rateChoice.selectedIndex];
  const positive = (rates) => rates.map((rate) => rate || null);
  const size = values.delay.length > 500 ? 3 : 6;
  const traces = [{ x: positive(values[name]), y: values.delay, name: "optimal", mode: "markers", text: descriptions, hoverinfo: "text+x+y", marker: { color: INK, size, opacity: 0.6 } }];
  for (const [k, [rule, found]] of Object.entries(data.rules).entries()) {
    const marker = { color: data.colours[k], size, symbol: 100 + k };
    if (k && name.endsWith("false_alarm_rate")) traces.push({ x: positive(found.rule_false_alarm_rate), y: found.rule_delay, name: rule, mode: "markers", marker });
  }
  traces.push(selected(values[name][here] || null, values.delay[here]));
  plot("tradeoff", traces, { xaxis: titled(data.longNames[name], { type: "log", minorloglabels: "complete" }), yaxis: titled("mean delay"), hovermode: "closest" });
}

function drawCheck() {
  const { centres, counts, beyond, otherTruth } = data.check;
  const total = counts.reduce((sum, count) => sum + count, 0);
  byId("check-verdict").textContent = `${(total - beyond).toLocaleString("en")} of ${total.toLocaleString("en")} simulated risks lie within 4 standard errors of their bracket. `
    + (otherTruth ? "They were simulated under other laws than the rule assumes, so they need not." : "Configurations share their paths, so their errors lean the same way.");
  const color = centres.map((centre) => (Math.abs(centre) > 4 ? "#D55E00" : data.colours[1]));
  plot("check", [{ type: "bar", x: centres, y: counts, marker: { color }, name: "" }],
    { xaxis: titled("standard errors outside the bracket"), yaxis: titled("configurations") });
}

function draw() {
  const here = flat(position);
  for (const show of controls) show();
  drawRegion(here);
  drawFigures(here);
  if (alongChoice) drawAlong(here);
  if (heatChoices) drawHeat();
  if (simulated) drawTradeoff(here);
}

const controls = axes.map(addControl);
const axisNames = axes.map((axis) => axis.name);
const longest = axes.map((_, d) => d).sort((d, e) => axes[e].labels.length - axes[d].labels.length);
const faceNames = (data.regions?.faces ?? []).map((face) => face.map((i) => data.regimes[i]).join(" / "));
const faceChoice = faceNames.length > 1 && addChoice(byId("region-options"), "face of the simplex", faceNames);
const alongChoice = axes.length > 0 && addChoice(byId("along-options"), "along", axisNames, longest[0]);
const heatNames = simulated ? ["risk", "delay", ...RATES] : ["risk"];
const heatChoices = axes.length > 1 && [
  addChoice(byId("heat-options"), "show", heatNames.map((name) => data.longNames[name])),
  addChoice(byId("heat-options"), "across", axisNames, longest[0]),
  addChoice(byId("heat-options"), "up", axisNames, longest[1]),
];
const rateNames = [...RATES].sort((a, b) => values[b].some(Boolean) - values[a].some(Boolean));
const rateChoice = addChoice(byId("tradeoff-options"), "against", rateNames.map((name) => data.longNames[name]));
const descriptions = values.status.map((_, n) => unflat(n).map((k, d) => plain(`${axes[d].name}=${axes[d].labels[k]}`)).join(", "));

for (const line of data.summary) add(byId("summary"), "p", { textContent: line });
byId("thinned").hidden = !data.thinned.length;
byId("thinned").textContent = `To keep this file small, the figures are thinned to ${data.thinned.join(" and ")}. The counts and the solver's check cover every configuration.`;
byId("along-section").hidden = !alongChoice;
byId("heat-section").hidden = !heatChoices;
byId("tradeoff-section").hidden = byId("check-section").hidden = !simulated;
byId("failure-count").textContent = data.failed > data.failures.length ? `The first ${data.failures.length} of ${data.failed}:` : data.failed ? "" : "None.";
fillTable("failures", data.failures, ["configuration", "reason"]);
fillTable("provenance", data.provenance);
byId("spec").textContent = data.spec;
draw();
if (simulated) {
  drawCheck();
  byId("tradeoff").on("plotly_click", ({ points }) => {
    position.splice(0, axes.length, ...unflat(points[0].pointIndex));
    draw();
  });
}
