// The answer, and the chart of delay against errors in which a rule can be picked.

const chosenAcross = addMenu("tradeoff-options", "across", "across", () => measureOptions(basis()?.errors ?? []));
const chosenUp = addMenu("tradeoff-options", "up", "up", () => measureOptions(goals()), { first: () => basis()?.delays[0] ?? basis()?.errors.at(-1) });
const firstColour = () => axes[longest.find((d) => basis() && isRanked(axes[d], basis())) ?? longest[0]]?.name;
const chosenColour = addMenu("tradeoff-options", "colour", "colour by", [["", "nothing"], ...axes.map(({ name }) => [name, name])], { first: firstColour });

const summary = (on, n) => [...on.delays, ...on.errors].map((name) => `${measures[name].label} ${figure(name, n)}`).join(", ");

function cautions({ on, only, among, limits, goal, selected, best }) {
  const free = (test) => axes.filter((axis, d) => test(axis) && axis.values.length > 1 && !only[d]).map(({ name }) => name).join(" and ");
  const unlike = free((axis) => on.varies.includes(axis.changes));
  const costs = free((axis) => axis.isCost);
  const doubtful = limits.filter(({ name, most }) => values[name][selected] <= most && values[name][selected] + 2 * values[`${name}_se`]?.[selected] > most);
  return [
    ...broken(limits, selected).map(({ name }) => `It breaks your limit on ${measures[name].label}.`),
    !among.includes(selected) && "It is not among the values that you chose.",
    ...doubtful.map(({ name }) => `Its ${measures[name].label} is within two standard errors of the limit.`),
    values.training_problems?.[selected] && `Training warned: ${values.training_problems[selected]}`,
    values.converged?.[selected] === 0 && "Its bracket did NOT converge, so a better rule may exist.",
    ...(selected !== best ? [] : [
      on.isRecorded && !values.recorded_changes[selected] && "These recordings hold no change, so a rule that never alarms would seem the best. Pick the most sensitive one whose false alarms you can bear.",
      unlike && `The stream itself changes with ${unlike}, so the best may only have the easiest stream. Choose the value that fits yours.`,
      costs && on.risks.includes(goal) && `The risk is priced by ${costs}, so the least may only have the lowest prices. Choose the value that fits yours.`,
      data.thinned.length && "Only the configurations in this file were searched; results.cpid.best searches them all.",
    ]),
  ];
}

function whyNone({ among, limits, isPicked, on }) {
  if (isPicked) return ["This link's rule is not in this report", "Pick another, or select the best."];
  const faults = limits.filter(({ fault }) => fault).map(({ name, fault }) => `The limit on ${measures[name].label}: ${fault}`);
  if (faults.length) return ["A limit cannot be read", ...faults];
  if (!among.length) return ["None of these configurations is finished"];
  const least = ({ name }) => `${measures[name].label} ${figure(name, among.reduce((a, b) => (valueOf(name, b) < valueOf(name, a) ? b : a)))}`;
  const set = limits.filter(({ most }) => most < Infinity);
  return ["No configuration meets these limits", `The least that any has, one measure at a time: ${set.map(least).join("; ")}. ${on.advice}`];
}

function drawAnswer(view) {
  const { on, among, allowed, best, selected, isPicked } = view;
  const [title, ...lines] = selected === undefined ? whyNone(view) : [
    `${selected === best ? "Best" : "Your pick"}: ${describe(selected)}`,
    on.tried.includes(selected) ? `It has ${summary(on, selected)}.` : `It is ${STATUS[values.status[selected]]}.`,
    `${counted(allowed.length)} of ${counted(among.length)} meet the limits.`,
    ...view.limits.filter(({ fault }) => fault).map(({ fault }) => fault),
  ];
  say("ties", on.isRecorded && view.order.length > 1 && `Ties are broken by ${view.order.slice(1).map((name) => measures[name].label).join(", then ")}.`);
  byId("best-title").textContent = title;
  say("best", ...lines);
  say("best-caution", ...(on.tried.includes(selected) ? cautions(view) : []));
  byId("select-best").hidden = !isPicked || selected === best || best === undefined;
  say("luck", on.isRecorded && among.length > 1 && `The best of ${counted(among.length)} looks better than it is: it was chosen on the recordings that score it, so it had the most luck there. Before you rely on its figures, backtest it on recordings that played no part in the choice.`);
}

function frontier(among, across, up) {
  const found = [];
  for (const n of among.toSorted((a, b) => values[across][a] - values[across][b] || values[up][a] - values[up][b])) {
    if (!found.length || values[up][n] < values[up][found.at(-1)]) found.push(n);
  }
  return found;
}

function colouring(points) {
  const d = axes.findIndex(({ name }) => name === chosenColour());
  if (d < 0) return { color: data.colours[1] };
  const { tickvals, ticktext } = steppedAxis(axes[d], 8);
  const colorbar = { title: { text: plain(axes[d].name), side: "right" }, tickvals, ticktext, thickness: 10, outlinewidth: 0, xpad: 4 };
  return { color: points.map((n) => indices[n][d]), colorscale: "Viridis", cmin: 0, cmax: Math.max(1, axes[d].labels.length - 1), colorbar };
}

function drawTradeoff({ on, among, allowed, limits, best, selected }) {
  const [across, up] = [chosenAcross(), chosenUp()];
  const isPlaced = (n) => n !== undefined && values[across][n] !== null && values[up][n] !== null;
  const [isAmong, isAllowed] = [new Set(among), new Set(allowed)];
  const dots = (points, more) => ({ x: points.map((n) => values[across][n]), y: points.map((n) => values[up][n]), customdata: points, mode: "markers", ...more });
  // The better of two dots in one place is drawn last, and so takes the click.
  const chosen = [...among.filter((n) => !isAllowed.has(n)), ...allowed.toReversed()].filter(isPlaced);
  const opacity = chosen.map((n) => (isAllowed.has(n) ? 1 : 0.35));
  const traces = [
    dots(on.tried.filter((n) => !isAmong.has(n) && isPlaced(n)), { name: "filtered out", marker: { color: "#ddd", size: 5 } }),
    dots(frontier(chosen, across, up), { name: "frontier", mode: "lines", line: { color: INK, width: 1.2, shape: "hv" } }),
    dots(chosen, { showlegend: false, marker: { size: chosen.length > 500 ? 6 : 11, line: { color: "#fff", width: 0.5 }, opacity, ...colouring(chosen) } }),
    dots([best].filter(isPlaced), { name: "best", marker: { symbol: "star", size: 16, color: ACCENT, line: { color: "#fff", width: 1 } } }),
    ...[selected].filter(isPlaced).map((n) => selectedMark(values[across][n], values[up][n])),
  ].filter(({ x }) => x.length);
  const [xaxis, yaxis] = [across, up].map((name) => measureAxis(name, on.tried.filter(isPlaced).map((n) => values[name][n]), roomForTicks("tradeoff")));
  const line = { type: "line", layer: "below", line: { color: ACCENT, width: 1, dash: "dash" } };
  const limitOn = (wanted, axis) => limits.filter(({ name, most }) => name === wanted && most < Infinity && (most > 0 || axis.type !== "log"));
  const shapes = [
    ...limitOn(across, xaxis).map(({ most }) => ({ ...line, yref: "paper", y0: 0, y1: 1, x0: most, x1: most })),
    ...limitOn(up, yaxis).map(({ most }) => ({ ...line, xref: "paper", x0: 0, x1: 1, y0: most, y1: most })),
  ];
  // plotly gives a click to the smallest dot nearby, even a hidden one. So the dots take their own.
  plot("tradeoff", traces, { xaxis, yaxis, shapes, margin: { l: 50, r: 15, t: 50, b: 45 } }, { staticPlot: true });
  for (const [k, group] of byId("tradeoff").querySelectorAll(".scatterlayer .trace").entries()) {
    group.querySelectorAll(".point").forEach((dot, i) => { dot.dataset.rule = traces[k].customdata?.[i] ?? ""; });
  }
  const unplaced = among.length - chosen.length;
  say("unplaced", unplaced && `${counted(unplaced)} of these have no ${measures[up].label}, and so no dot.`);
}

// The arrow keys go through the dots from left to right.
function neighbour(key) {
  const { among, selected } = derive();
  const [across, up] = [chosenAcross(), chosenUp()];
  const order = among.toSorted((a, b) => valueOf(across, a) - valueOf(across, b) || valueOf(up, b) - valueOf(up, a) || 0);
  const k = order.indexOf(selected);
  return order[{ ArrowLeft: k - 1, ArrowUp: k - 1, ArrowRight: k + 1, ArrowDown: k + 1, Home: 0, End: order.length - 1 }[key]];
}

byId("tradeoff").addEventListener("click", ({ target }) => target.dataset.rule && change(picking(target.dataset.rule)));
byId("tradeoff").addEventListener("pointerover", ({ target: { dataset: { rule } } }) => say("pointed", rule && `${describe(rule)}: ${summary(basis(), rule)}`));
byId("tradeoff").addEventListener("keydown", (event) => {
  const n = event.altKey || event.metaKey ? undefined : neighbour(event.key);
  if (n === undefined) return;
  event.preventDefault();
  change(picking(n));
});
byId("select-best").addEventListener("click", () => change(noPick()));

addSection("choosing", canChoose, (view) => {
  fillTerms("measures", [...view.on.errors, ...view.on.delays].map((name) => [measures[name].label, measures[name].meaning]));
  drawAnswer(view);
  drawTradeoff(view);
});
