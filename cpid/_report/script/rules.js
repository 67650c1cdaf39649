// The selected rule beside the usual ones, on the same simulated paths.

const compared = data.compared ?? [];
const [optimal, ...rivals] = data.rules ?? [];
const chosenRuleAxis = addAxisMenu("rules-options", "rules.along", "along", longest.find((d) => axes[d].changes !== "rival") ?? longest[0]);
const chosenRuleError = addMenu("rules-options", "rules.across", "delay against", measureOptions([...compared.filter((name) => name.endsWith("_rate")), ...(optimal?.run_length?.some(Boolean) ? ["run_length"] : [])]));
const chosenRuleMeasure = addMenu("rules-options", "rules.difference", "difference in", measureOptions(compared));

const difference = (rule, name, n) => (rule[name][n] === null || optimal[name][n] === null ? null : rule[name][n] - optimal[name][n]);

function verdict(rule, n) {
  const gap = difference(rule, "risk", n);
  if (gap === null) return "–";
  if (Math.abs(gap) <= 2 * rule.risk_se[n]) return "no clear difference";
  if (gap > 0) return "costs more";
  if (data.otherTruth) return "costs less on these paths";
  return -gap <= values.risk_upper[n] - values.risk_lower[n] ? "less, within the bracket's width" : "less, by chance";
}

function noise(n) {
  if (data.otherTruth) return "These paths do not follow the model that the rule is optimal for, so another rule may really do better.";
  if (!rivals.some((rule) => difference(rule, "risk", n) < 0)) return "";
  const errors = Math.round(values.paths[n] * (optimal.false_alarm_rate[n] + optimal.misidentification_rate[n]));
  return `A rule here seems to beat the optimal one. No rule's true risk is below ${short(values.risk_lower[n])}, the bracket's lower bound, so any gain beyond the bracket's width is noise. `
    + `The optimal rule erred on ${counted(errors)} of these ${counted(values.paths[n])} paths. Where errors are few and costly, even the standard errors are too small: raise simulate.paths.`;
}

function drawRuleTable(here) {
  const cell = (rule, name) => {
    const gap = rule === optimal ? null : difference(rule, name, here);
    const beside = gap === null ? "" : `\n(${gap < 0 ? "−" : "+"}${inUnits(name, Math.abs(gap), 2)} ± ${inUnits(name, rule[`${name}_se`][here], 2)})`;
    return inUnits(name, rule[name][here], 4) + beside;
  };
  const rows = data.rules.map((rule) => [rule.name, rule === optimal ? "" : verdict(rule, here), short(rule.threshold[here]), ...compared.map((name) => cell(rule, name))]);
  fillTable("rules", rows, ["rule", "beside the optimal", "threshold", ...compared.map((name) => measures[name].label)]);
  say("noise", noise(here));
}

function drawRuleCharts(here) {
  const [d, error, name] = [chosenRuleAxis(), chosenRuleError(), chosenRuleMeasure()];
  const points = axes.length ? along(here, d) : [here];
  const style = (rule, k, axis) => ({ name: plain(rule.name), mode: axis?.numbers ? "lines+markers" : "markers", line: { width: 1 }, marker: { color: k ? data.colours[k] : INK, symbol: k && 100 + k, size: 7 } });
  const curves = data.rules.map((rule, k) => {
    // A rule whose threshold is swept has its own operating curve.
    const own = axes.findIndex((axis) => axis.keys.includes(`${rule.name}_threshold`));
    const on = own < 0 ? points : along(here, own);
    return { x: on.map((n) => rule[error][n] || null), y: on.map((n) => rule.delay[n]), ...style(rule, k, axes[own] ?? axes[d]) };
  });
  const xaxis = logAxis(measures[error].label, curves.flatMap(({ x }) => x), roomForTicks("rules-tradeoff"), (x, digits) => inUnits(error, x, digits));
  const unplaced = curves.flatMap(({ x, y }) => x.filter((each, k) => each === null && y[k] !== null)).length;
  say("rules-unplaced", unplaced && `The first chart leaves out ${counted(unplaced)} point(s) whose ${measures[error].label} was 0 or unknown, as its scale is logarithmic.`);
  plot("rules-tradeoff", curves, { xaxis, yaxis: measureAxis("delay", []) });

  const [x, axis] = axes.length ? placed(axes[d], "rules-difference") : [[0], { visible: false }];
  const gaps = data.rules.map((rule, k) => ({
    x, y: points.map((n) => difference(rule, name, n)), ...style(rule, k, axes[d]),
    error_y: { array: points.map((n) => 2 * rule[`${name}_se`][n]), color: data.colours[k], thickness: 1, width: 3 },
  }));
  const yaxis = titled(`${measures[name].label}, less the optimal rule's`, { zeroline: true, zerolinecolor: INK, rangemode: "tozero", tickformat: isShare(name) ? "~%" : "" });
  plot("rules-difference", gaps.slice(1), { xaxis: axis, yaxis, showlegend: true });
}

fillTerms("rule-meanings", rivals.map(({ name, meaning }) => [name, meaning]));
addSection("rules-section", rivals.length, ({ here }) => {
  drawRuleTable(here);
  drawRuleCharts(here);
});
