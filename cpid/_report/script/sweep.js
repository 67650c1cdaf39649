// The sweep along one axis and over two, and the check of the solver.

const alongChoice = addChoice("along-options", "along", axisNames, longest[0]);
const heatNames = simulated ? Object.keys(MEASURES) : ["risk"];
const heatChoices = [
  addChoice("heat-options", "show", heatNames.map((name) => MEASURES[name])),
  addChoice("heat-options", "across", axisNames, longest[0]),
  addChoice("heat-options", "up", axisNames, longest[1]),
];

function drawAlong(here) {
  const d = alongChoice.selectedIndex;
  const [x, xaxis] = placed(axes[d], "along");
  const series = (name) => along(d).map((n) => values[name][n]);
  const color = data.colours[1];
  const bound = axes[d].numbers ? { mode: "lines", line: { color, width: 1 } } : { mode: "markers", marker: { symbol: "line-ew-open", size: 24, color } };
  const errors = series("empirical_risk_se").map((error) => 2 * error);
  plot("along", [
    { x, y: series("risk_lower"), name: "lower bound", showlegend: false, ...bound },
    { x, y: series("risk_upper"), name: "bracket on R*", fill: axes[d].numbers ? "tonexty" : "none", ...bound },
    { x, y: series("empirical_risk"), name: "simulated", visible: simulated, mode: "markers", marker: { color: INK, size: 5 }, error_y: { array: errors, thickness: 1, width: 0 } },
    selectedMark(x[position[d]], values.risk[here]),
  ], { xaxis, yaxis: titled("risk") });
}

function drawHeat() {
  const [v, d, e] = heatChoices.map((choice) => choice.selectedIndex);
  if (d === e) return message("heat", "Choose two different axes");
  const name = heatNames[v];
  const cells = axes[e].labels.map((_, row) => axes[d].labels.map((__, column) => flat(moved(moved(position, d, column), e, row))));
  const z = cells.map((row) => row.map((n) => values[name][n]));
  if (z.flat().every((value) => value === null)) return message("heat", "None of these is finished");
  const text = cells.map((row) => row.map((n) => `${plain(describe(n))}<br>${MEASURES[name]} ${inUnits(name, values[name][n], 4)}`));
  const colorbar = { thickness: 10, outlinewidth: 0, tickformat: RATES.includes(name) ? "~%" : "" };
  return plot("heat", [{ type: "heatmap", z, text, hoverinfo: "text", colorscale: "Cividis", colorbar }, selectedMark(position[d], position[e])],
    { xaxis: steppedAxis(axes[d], roomForTicks("heat")), yaxis: steppedAxis(axes[e], 12), showlegend: false });
}

function drawCheck() {
  const { centres, counts, beyond } = data.check;
  const total = counts.reduce((sum, count) => sum + count, 0);
  byId("check-verdict").textContent = `${(total - beyond).toLocaleString("en")} of ${total.toLocaleString("en")} simulated risks lie within 4 standard errors of their bracket. `
    + (data.otherTruth ? "They were simulated under other laws than the rule assumes, so they need not." : "Configurations share their paths, so their errors lean the same way.");
  const color = centres.map((centre) => (Math.abs(centre) > 4 ? ACCENT : data.colours[1]));
  plot("check", [{ type: "bar", x: centres, y: counts, marker: { color }, name: "" }],
    { xaxis: titled("standard errors outside the bracket"), yaxis: titled("configurations") });
}
