// The sweep along one axis and over two, and the check of the solver.

const ofBases = (isRecorded) => bases.filter((on) => on.isRecorded === isRecorded).flatMap((on) => [...on.errors, ...on.delays, ...on.risks]);
const plotted = [...new Set([...ofBases(true), ...(data.thresholds ? ["risk"] : []), ...ofBases(false)])]
  .map((name) => [name, measures[name].label + (bases.length > 1 && ofBases(true).includes(name) ? ", recorded" : "")]);
const chosenAlongMeasure = addMenu("along-options", "along.show", "show", plotted);
const chosenAlong = addAxisMenu("along-options", "along", "along", longest[0]);
const chosenHeatMeasure = addMenu("heat-options", "heat.show", "show", plotted);
const chosenHeatAxes = [addAxisMenu("heat-options", "heat.across", "across", longest[0]), addAxisMenu("heat-options", "heat.up", "up", longest[1])];

addSection("along-section", axes.length > 0 && plotted.length, ({ here }) => {
  const [name, d] = [chosenAlongMeasure(), chosenAlong()];
  const [x, xaxis] = placed(axes[d], "along");
  const series = (key) => along(here, d).map((n) => values[key]?.[n] ?? null);
  const color = data.colours[1];
  const bound = axes[d].numbers ? { mode: "lines", line: { color, width: 1 } } : { mode: "markers", marker: { symbol: "line-ew-open", size: 24, color } };
  const band = (title) => (values[`${name}_upper`] ? [
    { x, y: series(`${name}_lower`), name: "lower end", showlegend: false, ...bound },
    { x, y: series(`${name}_upper`), name: title, fill: axes[d].numbers ? "tonexty" : "none", ...bound },
  ] : []);
  const dots = (key) => (values[key] ? [{ x, y: series(key), name: measures[key].label, mode: "markers", marker: { color: INK, size: 6 }, error_y: { array: series(`${key}_se`).map((error) => 2 * error), thickness: 1, width: 0 } }] : []);
  const traces = name === "risk" ? [...band("bracket on R*"), ...dots("empirical_risk")] : [...band("95% interval"), ...dots(name)];
  plot("along", [...traces, selectedMark(x[indices[here][d]], values[name][here])], { xaxis, yaxis: measureAxis(name, series(name), 6) });
});

addSection("heat-section", axes.length > 1 && plotted.length, ({ here }) => {
  const [name, [d, e]] = [chosenHeatMeasure(), chosenHeatAxes.map((chosen) => chosen())];
  if (d === e) return message("heat", "Choose two different axes");
  const cells = along(here, e).map((n) => along(n, d));
  const z = cells.map((row) => row.map((n) => values[name][n]));
  if (z.flat().every((value) => value === null)) return message("heat", "None of these has a value");
  const text = cells.map((row) => row.map((n) => `${plain(describe(n))}<br>${measures[name].label} ${inUnits(name, values[name][n], 4)}`));
  const colorbar = { thickness: 10, outlinewidth: 0, tickformat: isShare(name) ? "~%" : "" };
  return plot("heat", [{ type: "heatmap", z, text, hoverinfo: "text", colorscale: "Cividis", colorbar }, selectedMark(indices[here][d], indices[here][e])],
    { xaxis: steppedAxis(axes[d], roomForTicks("heat")), yaxis: steppedAxis(axes[e], 12), showlegend: false });
});

addSection("check-section", data.check, () => {
  const { centres, counts, beyond } = data.check;
  const total = counts.reduce((sum, count) => sum + count, 0);
  byId("check-verdict").textContent = `${counted(total - beyond)} of ${counted(total)} simulated risks lie within 4 standard errors of their bracket. `
    + (data.otherTruth ? "Their paths do not follow the model that the rule assumes, so they need not." : "Configurations share their paths, so their errors lean the same way.");
  const color = centres.map((centre) => (Math.abs(centre) > 4 ? ACCENT : data.colours[1]));
  plot("check", [{ type: "bar", x: centres, y: counts, marker: { color }, name: "" }],
    { xaxis: titled("standard errors outside the bracket"), yaxis: titled("configurations") });
});
