// The selected configuration: its controls, its command and its figures.

function addAxisControl(axis, d) {
  const pick = (k) => picking(moved(derive().here, d, Number(k)));
  const control = axis.numbers
    ? addControl("controls", axis.name, "input", { name: axis.name, type: "range", min: 0, max: axis.labels.length - 1 })
    : addControl("controls", axis.name, "select", { name: axis.name });
  if (!axis.numbers) control.append(...axis.labels.map((label, k) => new Option(label, k)));
  onGesture(control, pick);
  refreshes.push(({ here }) => {
    const k = indices[here][d];
    control.value = k;
    if (!axis.numbers) return;
    control.ariaValueText = axis.labels[k];
    control.previousSibling.textContent = `${axis.name} = ${axis.labels[k]}`;
  });
}

// Each option is a span, so that a narrow page breaks the line only between options.
function addCommand(id) {
  const [text, button] = [byId(id), add(byId(id).parentNode, "button", { type: "button" })];
  button.addEventListener("click", async () => {
    getSelection().selectAllChildren(text);
    // A page that is not served securely has no clipboard object.
    const copied = await (navigator.clipboard?.writeText(text.textContent) ?? Promise.reject()).then(() => true, () => document.execCommand("copy"));
    button.textContent = copied ? "Copied" : "Press Ctrl+C";
  });
  refreshes.push(({ selected }) => {
    text.parentNode.hidden = values.status[selected] !== DONE;
    text.replaceChildren();
    button.textContent = "Copy";
    if (text.parentNode.hidden) return;
    const [start, between, end] = data.command;
    const parts = [start, ...indices[selected].map((k, d) => axes[d].selects[k] + (d < axes.length - 1 ? between : "")), end];
    for (const [k, part] of parts.entries()) {
      if (k) text.append(" ");
      add(text, "span", { textContent: part });
    }
  });
}

function bracketRows(here) {
  const [low, high] = [values.risk_lower[here], values.risk_upper[here]];
  const kind = values.certified[here] ? "proven"
    : values.sampled?.[here] ? "a confidence bracket from sampled paths, with 4 standard errors on each side" : "not proven: it rests on a sample or an assumption";
  return [
    ["R*, the least risk that any rule can have", short(values.risk[here], 6)],
    ["its bracket: a lower and an upper bound", `${short(low, 7)} to ${short(high, 7)}, ${kind}`],
    ["the bracket's width", `${percent(high ? (high - low) / high : 0, 2)} of the upper bound; ${values.converged[here] ? "converged" : "NOT converged, as that is wider than the spec's rtol"}`],
  ];
}

axes.forEach(addAxisControl);
["best-command", "command"].forEach(addCommand);

addSection("figures-section", true, ({ here, selected }) => {
  const rows = (on) => on.figures.filter((name) => values[name][here] !== null).map((name) => [measures[name].label + (name.endsWith("_rate") && !data.otherTruth ? ", variance-reduced" : ""), figure(name, here)]);
  const [recorded, simulated] = [true, false].map((kind) => bases.filter(({ isRecorded }) => isRecorded === kind).flatMap(rows));
  if (values.chosen_model) recorded.unshift(["the model that was trained", values.chosen_model[here]]);
  const done = values.status[here] === DONE;
  fillTable("recorded-figures", done ? recorded : [], ["On the recordings", ""]);
  fillTable("figures", done ? [...(data.thresholds ? bracketRows(here) : []), ...simulated] : [["status", STATUS[values.status[here]]]], data.thresholds && recorded.length && ["Under the model", ""]);
  say("unselected", selected === undefined && `No rule is selected. Below is ${describe(here)}.`);
});
