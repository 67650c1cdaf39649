// The selected configuration in figures, and beside the usual rules.

const ruleMeasures = Object.keys(MEASURES);
const ruleAxisChoice = addChoice("rules-options", "along", axisNames, longest[0]);
const ruleMeasureChoice = addChoice("rules-options", "difference in", Object.values(MEASURES));

function bracketRows(here) {
  const [low, high] = [values.risk_lower[here], values.risk_upper[here]];
  const kind = values.certified[here] ? "proven"
    : values.sampled?.[here] ? "a confidence bracket from sampled paths, with 4 standard errors on each side" : "not proven: it rests on a sample or an assumption";
  return [
    ["R*", short(values.risk[here], 6)],
    ["bracket", `${short(low, 7)} to ${short(high, 7)}, ${kind}`],
    ["its width", `${percent(high ? (high - low) / high : 0, 2)} of the upper bound; ${values.converged[here] ? "converged" : "NOT converged, as that is wider than the spec's rtol"}`],
  ];
}

function drawFigures(here) {
  const done = values.status[here] === DONE;
  const rows = done ? bracketRows(here) : [["status", STATUS[values.status[here]]]];
  if (values.delay[here] !== null) {
    rows.push(["simulated risk", withError("empirical_risk", here)]);
    if (values.reduced_risk[here] !== null) rows.push(["the same, variance-reduced", withError("reduced_risk", here)]);
    rows.push(["delay", `${withError("delay", here)} steps`]);
    rows.push(...RATES.map((name) => [MEASURES[name] + (data.otherTruth ? "" : ", variance-reduced"), withError(name, here)]));
  }
  fillTable("figures", rows);
  showCommand("command", here);
}

function difference(rule, name, n) {
  const [own, optimal] = [rule[name][n], data.rules[0][name][n]];
  return own === null || optimal === null ? null : own - optimal;
}

function drawRules(here) {
  const cell = (rule, k, name) => {
    const gap = k ? difference(rule, name, here) : null;
    const beside = gap === null ? "" : `\n(${gap < 0 ? "−" : "+"}${inUnits(name, Math.abs(gap), 2)} ± ${inUnits(name, rule[`${name}_se`][here], 2)})`;
    return inUnits(name, rule[name][here], 4) + beside;
  };
  fillTable("rules", data.rules.map((rule, k) => [rule.name, ...ruleMeasures.map((name) => cell(rule, k, name))]), ["rule", ...Object.values(MEASURES)]);

  const d = ruleAxisChoice.selectedIndex;
  const points = axes.length ? along(d) : [here];
  const [rate, name] = [RATES[0], ruleMeasures[ruleMeasureChoice.selectedIndex]];
  const style = (rule, k) => ({ name: rule.name, mode: axes[d]?.numbers ? "lines+markers" : "markers", line: { width: 1 }, marker: { color: k ? data.colours[k] : INK, symbol: k && 100 + k, size: 7 } });
  const curves = data.rules.map((rule, k) => ({ x: points.map((n) => rule[rate][n] || null), y: points.map((n) => rule.delay[n]), ...style(rule, k) }));
  const xaxis = logAxis(MEASURES[rate], curves.flatMap(({ x }) => x), roomForTicks("rules-tradeoff"), percent);
  plot("rules-tradeoff", curves, { xaxis, yaxis: titled("delay, in steps") });

  const [x, axis] = axes.length ? placed(axes[d], "rules-difference") : [[0], { visible: false }];
  const gaps = data.rules.map((rule, k) => ({
    x, y: points.map((n) => difference(rule, name, n)), ...style(rule, k),
    error_y: { array: points.map((n) => 2 * rule[`${name}_se`][n]), color: data.colours[k], thickness: 1, width: 3 },
  }));
  const yaxis = titled(`${MEASURES[name]}, less the optimal rule's`, { zeroline: true, zerolinecolor: INK, rangemode: "tozero", tickformat: RATES.includes(name) ? "~%" : "" });
  plot("rules-difference", gaps.slice(1), { xaxis: axis, yaxis, showlegend: true });
}
