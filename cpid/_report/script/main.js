// The controls that select a configuration, the parts that never change, and the first drawing.

function addControl(axis, d) {
  const choose = (k) => select(flat(moved(position, d, k)));
  if (!axis.numbers) {
    const choice = addChoice("controls", axis.name, axis.labels, 0, choose);
    return () => { choice.selectedIndex = position[d]; };
  }
  const label = add(byId("controls"), "label");
  const shown = add(add(label, "span", { textContent: `${axis.name} = ` }), "output");
  const slider = add(label, "input", { type: "range", name: axis.name, min: 0, max: axis.labels.length - 1 });
  slider.addEventListener("input", () => choose(Number(slider.value)));
  return () => { slider.value = position[d]; shown.value = axis.labels[position[d]]; };
}

function fillModel() {
  const rows = data.model.flatMap(({ name, states, count }) => [
    ...states.map(([number, law, moves], k) => (hasStates ? [k ? "" : name, count > 1 ? number : "", law, moves] : [name, law])),
    ...(count > states.length ? [["", "", `and ${count - states.length} more states`, ""]] : []),
  ]);
  fillTable("model", rows, hasStates ? ["regime", "state", "law", "chances of moving"] : ["regime", "law"]);
  byId("model-help").textContent = (hasStates ? "A regime may move among hidden states, each with its own law. " : "")
    + (axes.some((axis) => !axis.onlyCosts) ? "These are the first configuration's." : "");
}

function draw() {
  const here = flat(position);
  for (const show of controls) show();
  if (simulated) drawChoice(here);
  drawRegion(here);
  drawFigures(here);
  if (!byId("rules-section").hidden) drawRules(here);
  if (axes.length > 0) drawAlong(here);
  if (axes.length > 1) drawHeat();
}

function drawAll() {
  draw();
  if (simulated) drawCheck();
}

const controls = axes.map(addControl);
for (const line of data.summary) add(byId("summary"), "p", { textContent: line });
for (const { name, meaning } of axes) {
  add(byId("axes"), "dt", { textContent: name });
  add(byId("axes"), "dd", { textContent: meaning });
}
byId("thinned").hidden = !data.thinned.length;
byId("thinned").textContent = `To keep this file small, the figures are thinned to ${data.thinned.join(" and ")}. The counts and the solver's check cover every configuration.`;
byId("along-section").hidden = axes.length < 1;
byId("heat-section").hidden = axes.length < 2;
byId("rules-section").hidden = !simulated || !data.rules.length;
byId("choosing").hidden = !simulated || !axes.length;
byId("check-section").hidden = !simulated;
byId("failures-section").hidden = !data.failed;
byId("failure-count").textContent = data.failed > data.failures.length ? `The first ${data.failures.length} of ${data.failed}:` : "";
fillTable("failures", data.failures, ["configuration", "reason"]);
fillTable("provenance", data.provenance);
fillModel();
byId("spec").textContent = data.spec;
drawAll();
if (simulated) byId("tradeoff").on("plotly_click", ({ points }) => select(points[0].customdata));
byId("show-best").addEventListener("click", () => {
  select(best);
  byId("region-section").scrollIntoView();
});
// The number of ticks depends on the width. A phone's height changes whenever it scrolls.
let width = innerWidth;
addEventListener("resize", () => {
  if (width !== innerWidth) drawAll();
  width = innerWidth;
});
