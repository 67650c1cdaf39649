// From the reader's filters and limits to the best configuration, and to the one that is selected.

const pickKey = (axis) => `rule.${axis.name}`;
const filterKey = (axis) => `only.${axis.name}`;
const cleared = (keys) => Object.fromEntries(keys.map((key) => [key, null]));
// A new question drops the rule that was picked, so that the answer follows it.
const noPick = () => cleared(axes.map(pickKey));
const picking = (n) => Object.fromEntries(axes.map((axis, d) => [pickKey(axis), axis.values[indices[n][d]]]));
for (const axis of axes) accepted.set(pickKey(axis), (value) => axis.values.includes(value));

// A basis is what the rules were tried on: recordings, or simulated paths.
const bases = data.bases.map((basis) => ({ ...basis, tried: indices.map((_, n) => n).filter((n) => values.status[n] === DONE && values[basis.errors[0]][n] !== null) }));
const canChoose = bases.length > 0 && indices.length > 1;
const chosenBasis = addMenu("basis", "on", "Judge on", numbered(bases.map(({ label }) => label)), { clears: () => cleared([...axes.map(pickKey), ...axes.map(filterKey), "least", "across", "up"]) });
const basis = () => bases[chosenBasis()];

// Rules can be ranked only on the same data, so any other axis starts at one value.
const isRanked = (axis, on) => on.ranks.includes(axis.changes);
const firstFilter = (d, on) => (on && !isRanked(axes[d], on) && axes.some((axis) => isRanked(axis, on) && axis.values.length > 1) ? axes[d].values[middle[d]] : "");
const filters = axes.map((axis, d) => addMenu("filters", filterKey(axis), axis.name, [["", "all"], ...axis.values.map((value, k) => [value, axis.labels[k]])], { first: () => firstFilter(d, basis()), clears: noPick }));
const passing = (on, only) => on.tried.filter((n) => only.every((value, d) => !value || axes[d].values[indices[n][d]] === value));

// The least delay with no limit at all is that of a rule which stops at once. So the page starts with a limit
// on false alarms, which the rule with the fewest errors meets.
function firstLimits(on) {
  const among = passing(on, axes.map((_, d) => firstFilter(d, on)));
  if (!among.length) return {};
  const [name] = on.errors;
  const errors = (n) => values[name][n] + (on.isRecorded ? values.recorded_missed[n] : 0);
  const least = values[name][among.reduce((a, b) => (errors(b) < errors(a) ? b : a))];
  return { [name]: String(isCount(name) ? least : [5, 10, 20, 50, 100].find((round) => round >= 100 * least)) };
}

// What was typed, as { most } or { fault }.
function readLimit(name, typed) {
  const text = typed.trim().replace(isShare(name) ? /\s*%$/ : /$/, "");
  if (!typed.trim()) return { most: Infinity };
  if (/^[1-9]\d{0,2},\d{3}$/.test(text)) return { fault: `“${typed}” could be ${text.replace(",", "")} or ${Number(text.replace(",", "."))}; type one of those.` };
  if (!/^\+?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?$/i.test(text)) return { fault: `“${typed}” is not a number of 0 or more, such as 2.5.` };
  const most = Number(text.replace(",", "."));
  if (isShare(name) && most > 100) return { fault: `“${typed}” is more than 100%.` };
  return { most: isShare(name) ? Number((most / 100).toPrecision(15)) : most };
}

function addLimit(name, on, first = "") {
  const [{ label }, unit] = [measures[name], isShare(name) ? "%" : unitOf(name)];
  const input = addControl("limits", label, "input", { name, type: "text", inputMode: "decimal", placeholder: "any", ariaLabel: `most ${label} ${unit}`.trim() });
  input.after(` ${unit}`);
  const typed = () => settings().get(name) ?? first;
  onGesture(input, (text) => ({ ...noPick(), [name]: text }));
  accepted.set(name, () => true);
  refreshes.push(() => {
    if (input.value !== typed()) input.value = typed();
    input.ariaInvalid = "fault" in readLimit(name, typed());
    input.parentNode.hidden = on !== basis();
  });
  return () => ({ name, ...readLimit(name, typed()) });
}

for (const on of bases) {
  const first = firstLimits(on);
  on.limits = [...on.errors, ...on.delays].map((name) => addLimit(name, on, first[name]));
}
const goals = () => (basis() ? [...new Set([...basis().goals, ...basis().errors, ...basis().risks])] : []);
const chosenGoal = addMenu("goal", "least", "and the least", () => measureOptions(goals()), { clears: noPick });

// A missing value, such as the delay of a rule that found nothing, is worse than any other.
const valueOf = (name, n) => values[name][n] ?? Infinity;
const broken = (limits, n) => limits.filter(({ name, most }) => valueOf(name, n) > most);

function rank() {
  const on = basis();
  const only = filters.map((chosen) => chosen());
  const [among, limits, goal] = [passing(on, only), on.limits.map((read) => read()), chosenGoal()];
  const order = [...new Set([goal, ...on.goals])];
  const better = (a, b) => order.map((name) => valueOf(name, a) - valueOf(name, b)).find(Boolean) ?? 0;
  const allowed = limits.some(({ fault }) => fault) ? [] : among.filter((n) => !broken(limits, n).length).sort(better);
  return { on, only, among, limits, goal, order, allowed, best: allowed[0] };
}

// All that the sections show. `selected` is the rule that the page hands over, if there is one,
// and `here` is the configuration that it draws.
function derive() {
  const state = settings();
  const ranking = canChoose ? rank() : { among: [], best: undefined };
  const index = axes.map((axis) => axis.values.indexOf(state.get(pickKey(axis))));
  const isPicked = axes.some((axis) => state.has(pickKey(axis)));
  const strays = [...state].filter(([key, value]) => !accepted.get(key)?.(value)).map(([key, value]) => `${key}=${value}`);
  const picked = index.includes(-1) ? undefined : flat(index);
  const selected = isPicked ? picked : canChoose ? ranking.best : flat(middle);
  return { ...ranking, strays, isPicked, selected, here: selected ?? ranking.among[0] ?? flat(middle) };
}
