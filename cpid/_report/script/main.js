// The parts that never change, and the first drawing.

function fillModel() {
  const rows = data.model.flatMap(({ name, states, count }) => [
    ...states.map(([number, law, moves], k) => (hasStates ? [k ? "" : name, count > 1 ? number : "", law, moves] : [name, law])),
    ...(count > states.length ? [["", "", `and ${count - states.length} more states`, ""]] : []),
  ]);
  fillTable("model", rows, hasStates ? ["regime", "state", "law", "chances of moving"] : ["regime", "law"]);
  byId("model-section").hidden = !rows.length;
  byId("model-help").textContent = (hasStates ? "A regime may move among hidden states, each with its own law. " : "")
    + (axes.some((axis) => axis.changes === "model") ? "These are the laws of the spec's first configuration." : "");
}

byId("lead-solved").hidden = !data.thresholds;
byId("lead-recorded").hidden = !bases.some((on) => on.isRecorded);
byId("simulation-help").hidden = bases.every((on) => on.isRecorded);
say("summary", ...data.summary);
fillTerms("axes", axes.map(({ name, meaning }) => [name, meaning]));
say("thinned", data.thinned.length && `To keep this file small, the figures are thinned to ${data.thinned.join(" and ")}. The counts and the solver's check cover every configuration.`);
byId("failures-section").hidden = !data.failed;
byId("failure-count").textContent = data.failed > data.failures.length ? `The first ${data.failures.length} of ${data.failed}:` : "";
fillTable("failures", data.failures, ["configuration", "reason"]);
fillTable("provenance", data.provenance);
fillModel();
byId("spec").textContent = data.spec;
sections.push(({ strays }) => say("strays", strays.length && `This link has settings that this report cannot follow: ${strays.join(", ")}.`));

draw();
addEventListener("popstate", draw);
// The number of ticks depends on the width. A phone's height changes whenever it scrolls.
let width = innerWidth;
addEventListener("resize", () => {
  if (width !== innerWidth) draw();
  width = innerWidth;
});
