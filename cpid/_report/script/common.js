"use strict";
// The page's data, and how configurations and figures are named.

const data = JSON.parse(document.getElementById("data").textContent);
const { axes, values, measures } = data;
const STATUS = ["pending", "done", "failed"];
const DONE = 1;
const longest = axes.map((_, d) => d).sort((d, e) => axes[e].labels.length - axes[d].labels.length);

// A configuration has an index along each axis, and a flat one in the lists of `values`.
const flat = (index) => index.reduce((sum, k, d) => sum * axes[d].labels.length + k, 0);
const indices = axes.reduce((found, { labels }) => found.flatMap((index) => labels.map((_, k) => [...index, k])), [[]]);
const moved = (n, d, k) => flat(indices[n].with(d, k));
const along = (n, d) => axes[d].labels.map((_, k) => moved(n, d, k));
const middle = axes.map((axis) => (axis.numbers ? Math.floor((axis.labels.length - 1) / 2) : 0));
const describe = (n) => indices[n].map((k, d) => `${axes[d].name}\u00a0=\u00a0${axes[d].labels[k]}`).join(", ") || "the only configuration";

const counted = (x) => x.toLocaleString("en");
const short = (x, digits = 4) => (x === null ? "–" : String(Number(x.toPrecision(digits))));
const percent = (x, digits) => (x === null ? "–" : `${short(100 * x, digits)}%`);
const isCount = (name) => measures[name].unit === "count";
const isShare = (name) => measures[name].unit === "%";
const unitOf = (name) => (isCount(name) || isShare(name) ? "" : measures[name].unit);
const inUnits = (name, x, digits) => (isCount(name) && Number.isInteger(x) ? counted(x) : (isShare(name) ? percent : short)(x, digits));

// A value with its standard error or its interval, if it has one.
function figure(name, n) {
  const [value, error, low, high] = ["", "_se", "_lower", "_upper"].map((end) => values[name + end]?.[n] ?? null);
  return inUnits(name, value, 4)
    + (error === null ? "" : `\u00a0±\u00a0${inUnits(name, error, 2)}`)
    + (value === null || !unitOf(name) ? "" : `\u00a0${unitOf(name)}`)
    + (high === null ? "" : ` (${inUnits(name, low, 2)}\u00a0to\u00a0${inUnits(name, high, 3)})`);
}

const byId = (id) => document.getElementById(id);

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// Each text is a paragraph, and those that are false are left out.
function say(id, ...texts) {
  byId(id).replaceChildren();
  for (const text of texts.filter(Boolean)) add(byId(id), "p", { textContent: text });
}

function fillTerms(id, pairs) {
  byId(id).replaceChildren();
  for (const [term, meaning] of pairs) {
    add(byId(id), "dt", { textContent: term });
    add(byId(id), "dd", { textContent: meaning });
  }
}

function fillTable(id, rows, heading) {
  const table = byId(id);
  table.replaceChildren();
  for (const [k, row] of (heading && rows.length ? [heading, ...rows] : rows).entries()) {
    const line = add(table, "tr");
    for (const cell of row) add(line, heading && !k ? "th" : "td", { textContent: cell });
  }
}
