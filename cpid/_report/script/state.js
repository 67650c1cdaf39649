// The page's one state: the settings after the URL's #. Controls change it, and `draw` shows it.
// Nothing is read back from a control, so Back, a reload and a link all show what a click did.

const settings = () => new URLSearchParams(location.hash.slice(1));
const accepted = new Map(); // for each setting, a test of its value
const refreshes = []; // each makes one control show the state
const sections = [];

// A null removes a setting. The changes of one gesture, such as a drag, are one step for Back.
function change(changes, gesture = null) {
  const next = settings();
  for (const [key, value] of Object.entries(changes)) {
    if (value === null) next.delete(key);
    else next.set(key, value);
  }
  if (String(next) === String(settings())) return;
  history[gesture && gesture === history.state ? "replaceState" : "pushState"](gesture, "", `#${next}`);
  draw();
}

function onGesture(input, changes) {
  input.addEventListener("input", () => change(changes(input.value), input.name));
  input.addEventListener("change", () => history.replaceState(null, ""));
}

function draw() {
  const view = derive();
  for (const show of [...refreshes, ...sections]) show(view);
}

function addSection(id, exists, show) {
  byId(id).hidden = !exists;
  if (exists) sections.push(show);
}

// Browsers would otherwise put back what a control held before a reload.
function addControl(parent, label, tag, properties) {
  const around = add(byId(parent), "label");
  add(around, "span", { textContent: `${label} ` });
  return add(around, tag, { autocomplete: "off", ariaLabel: label, ...properties });
}

function showControl(name, shown) {
  document.querySelector(`main [name="${name}"]`).parentNode.hidden = !shown;
}

const numbered = (labels) => labels.map((label, k) => [k, label]);
const now = (given) => (typeof given === "function" ? given() : given);

// A menu of [value, text] options for one setting. It returns the function that gives the value in force.
// The options and the first value may be functions, if they depend on other settings.
function addMenu(parent, key, label, options, { first, clears = () => ({}) } = {}) {
  const find = (text) => now(options).find(([value]) => String(value) === text);
  const chosen = () => (find(settings().get(key)) ?? find(String(now(first))) ?? now(options)[0])?.[0];
  const menu = addControl(parent, label, "select", { name: key });
  menu.addEventListener("change", () => change({ ...clears(), [key]: menu.value }));
  accepted.set(key, find);
  refreshes.push(() => {
    const wanted = now(options).map(([value, text]) => new Option(text, value));
    if (wanted.length !== menu.length || wanted.some(({ value }, k) => value !== menu[k].value)) menu.replaceChildren(...wanted);
    menu.value = chosen();
    menu.parentNode.hidden = wanted.length < 2;
  });
  return chosen;
}

function addAxisMenu(parent, key, label, first) {
  const chosen = addMenu(parent, key, label, axes.map(({ name }) => [name, name]), { first: axes[first]?.name });
  return () => axes.findIndex(({ name }) => name === chosen());
}

const measureOptions = (names) => names.map((name) => [name, measures[name].label]);
