// Delay against errors for the whole sweep, and the best configuration within the reader's limits.

const indices = values.status.map((_, n) => unflat(n));
const finished = values.status.map((_, n) => n).filter((n) => values.status[n] === DONE && values.delay[n] !== null);
const costAxes = longest.filter((d) => axes[d].onlyCosts && axes[d].labels.length > 1);
const rateChoice = addChoice("tradeoff-options", "against", RATES.map((name) => MEASURES[name]));
const colourChoice = addChoice("tradeoff-options", "colour by", ["nothing", ...axisNames], 1 + (costAxes[0] ?? longest[0] ?? -1));
// Rules can be ranked only on one stream, so an axis that changes the stream starts at one value.
const filters = axes.map((axis, d) => addChoice("filters", axis.name, ["all", ...axis.labels], costAxes.length && !axis.onlyCosts ? 1 + position[d] : 0));
const limits = [...RATES, "delay"].map(addLimit);
const goals = ["delay", ...RATES, "risk"];
const goalChoice = addChoice("limits", "and the least", goals.map((name) => MEASURES[name]));
let best = null;

function addLimit(name) {
  const label = add(byId("limits"), "label", { textContent: `${MEASURES[name]} ` });
  const input = add(label, "input", { type: "number", name, min: 0, step: "any", placeholder: "any" });
  label.append(name === "delay" ? " steps" : " %");
  // The least delay with no limit at all is that of a rule which stops at once.
  if (name === RATES[0] && finished.length) input.value = firstLimit(name);
  input.addEventListener("input", draw);
  return { name, most: () => (input.value === "" ? Infinity : input.value / (name === "delay" ? 1 : 100)) };
}

function passesFilters(n) {
  return filters.every(({ selectedIndex }, d) => !selectedIndex || indices[n][d] === selectedIndex - 1);
}

function firstLimit(name) {
  const least = finished.filter(passesFilters).reduce((low, n) => Math.min(low, 100 * values[name][n]), 100);
  return [5, 10, 20, 50, 100].find((limit) => limit >= least);
}

function frontier(among, rate) {
  const found = [];
  for (const n of [...among].sort((a, b) => values[rate][a] - values[rate][b] || values.delay[a] - values.delay[b])) {
    if (!found.length || values.delay[n] < values.delay[found.at(-1)]) found.push(n);
  }
  return found;
}

function showBest(among, allowed) {
  const goal = goals[goalChoice.selectedIndex];
  best = allowed.reduce((a, b) => (a === null || values[goal][b] < values[goal][a] ? b : a), null);
  byId("show-best").hidden = best === null;
  showCommand("best-command", best);
  const cautions = data.thinned.length ? ["Only the configurations in this file were searched; results.cpid.best searches them all."] : [];
  if (best === null) {
    byId("best-title").textContent = "No configuration meets these limits";
    byId("best").textContent = among.length ? "Loosen a limit, sweep higher costs, or let cpid calibrate find costs that meet them." : "None of those chosen is finished.";
  } else {
    byId("best-title").textContent = `Best: ${describe(best) || "the only configuration"}`;
    const figures = ["delay", ...RATES].map((name) => `${MEASURES[name]} ${withError(name, best)}`);
    byId("best").textContent = `It has ${figures.join(", ")}. ${allowed.length.toLocaleString("en")} of ${among.length.toLocaleString("en")} meet the limits.`;
    const close = limits.filter(({ name, most }) => values[name][best] + 2 * values[`${name}_se`][best] > most());
    cautions.push(...close.map(({ name }) => `Its ${MEASURES[name]} is within two standard errors of the limit.`));
    if (!values.converged[best]) cautions.push("Its bracket did NOT converge, so a better rule may exist.");
  }
  byId("best-caution").textContent = cautions.join(" ");
}

function colouring(points) {
  const d = colourChoice.selectedIndex - 1;
  if (d < 0) return { color: data.colours[1] };
  const { tickvals, ticktext } = steppedAxis(axes[d], 8);
  const colorbar = { title: { text: axes[d].name, side: "right" }, tickvals, ticktext, thickness: 10, outlinewidth: 0, xpad: 4 };
  return { color: points.map((n) => indices[n][d]), colorscale: "Viridis", cmin: 0, cmax: Math.max(1, axes[d].labels.length - 1), colorbar };
}

function drawChoice(here) {
  const rate = RATES[rateChoice.selectedIndex];
  const among = finished.filter(passesFilters);
  const allowed = new Set(among.filter((n) => limits.every(({ name, most }) => values[name][n] <= most())));
  showBest(among, [...allowed]);
  const unlike = axes.filter((axis, d) => !axis.onlyCosts && axis.labels.length > 1 && !filters[d].selectedIndex).map((axis) => axis.name);
  byId("unlike").hidden = !unlike.length;
  byId("unlike").textContent = `The stream itself changes with ${unlike.join(" and ")}, so the best may only have the easiest stream. Choose the value that fits yours.`;

  // A log axis has no place for a rate of 0.
  const rates = finished.map((n) => values[rate][n]);
  const isLog = rates.every((x) => x > 0);
  const size = among.length > 500 ? 5 : 9;
  const dots = (points, more) => ({
    x: points.map((n) => values[rate][n]), y: points.map((n) => values.delay[n]), customdata: points, mode: "markers",
    text: points.map((n) => `${plain(describe(n)).replaceAll(", ", "<br>")}<br>delay ${short(values.delay[n])}, ${MEASURES[rate]} ${percent(values[rate][n], 3)}`),
    hoverinfo: "text", ...more,
  });
  const others = finished.filter((n) => !passesFilters(n));
  const traces = [
    dots(others, { name: "filtered out", marker: { color: "#ddd", size: 4 } }),
    dots(frontier(among, rate), { name: "frontier", mode: "lines", hoverinfo: "skip", line: { color: INK, width: 1.2, shape: "hv" } }),
    dots(among, { name: "chosen", showlegend: false, marker: { size, line: { color: "#fff", width: 0.5 }, opacity: among.map((n) => (allowed.has(n) ? 1 : 0.4)), ...colouring(among) } }),
    dots(best === null ? [] : [best], { name: "best", marker: { symbol: "star", size: 18, color: ACCENT, line: { color: "#fff", width: 1 } } }),
    selectedMark(values[rate][here], values.delay[here]),
  ];
  const line = { color: ACCENT, width: 1, dash: "dash" };
  const shapes = limits.filter(({ name, most }) => [rate, "delay"].includes(name) && most() > 0 && most() < Infinity).map(({ name, most }) => (
    name === "delay" ? { type: "line", line, xref: "paper", x0: 0, x1: 1, y0: most(), y1: most() } : { type: "line", line, yref: "paper", y0: 0, y1: 1, x0: most(), x1: most() }));
  const xaxis = isLog ? logAxis(MEASURES[rate], rates, roomForTicks("tradeoff"), percent) : titled(MEASURES[rate], { tickformat: "~%" });
  plot("tradeoff", traces, { xaxis, yaxis: titled("delay, in steps"), shapes, margin: { l: 50, r: 15, t: 50, b: 45 } });
}
