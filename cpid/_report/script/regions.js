// Three views of where the selected rule stops, and the choice among them.

const CERTAIN = 36; // the log-odds that stand for a posterior of 1
const SLIVER = Math.log(0.95 / 0.05); // a region that begins beyond these log-odds is too thin to see
const alternatives = data.regimes.slice(1);
const hasStates = data.model.some((regime) => regime.count > 1);
const faces = data.regions?.faces ?? [];
const VIEWS = {
  ...(data.regions && { posteriors: drawSimplex }),
  ...(data.boundaries && alternatives.length > 1 && !data.isTest && { "log-odds": drawLogOdds }),
  thresholds: drawThresholds,
};
const chosenView = addMenu("region-options", "view", "view", ["automatic", ...Object.keys(VIEWS)].map((name) => [name, name]));
const chosenFace = addMenu("region-options", "between", "between", numbered(faces.map((face) => face.map((i) => data.regimes[i]).join(" / "))));
const chosenAlternative = addMenu("region-options", "alternative", "alternative", numbered(alternatives));

const shortNames = shortened(data.regimes, 24);
const regimeName = (i) => shortNames[i];
const announce = (j) => `announce ${regimeName(j)}`;
const shaded = (j) => ({ name: announce(j), mode: "lines", fill: "toself", fillcolor: `${data.colours[j]}80`, line: { color: data.colours[j] }, hoverinfo: "skip" });
const posterior = (logOdds) => (logOdds >= CERTAIN ? "1" : logOdds <= -CERTAIN ? "0" : (1 / (1 + Math.exp(-logOdds))).toFixed(3 + Math.max(0, Math.floor(logOdds / Math.LN10))));

function explain(text) {
  byId("region-help").textContent = text + (hasStates ? " This is a slice: each regime's hidden states are held at fixed shares." : "");
}

function drawTriangle(polygons, face) {
  explain("Each point is a set of posteriors, and each corner is sure of its regime. The rule waits in the white, and stops in a shaded region."
    + (faces.length > 1 ? " The regimes that are not shown have a posterior of 0." : ""));
  const map = (first, second) => [(2 * first + second) / Math.sqrt(3), second];
  const closed = (points) => ({ x: [...points, points[0]].map((p) => p[0]), y: [...points, points[0]].map((p) => p[1]) });
  const corners = [map(0, 0), map(1, 0), map(0, 1)];
  const traces = Object.entries(polygons).map(([j, numbers]) => {
    const points = [];
    for (let k = 0; k < numbers.length; k += 2) points.push(map(...numbers.slice(k, k + 2).map((n) => n / data.regions.resolution)));
    return { ...closed(points), ...shaded(j), ...(points.length < 3 && { mode: "lines+markers" }) };
  });
  traces.push({ ...closed(corners), mode: "lines", hoverinfo: "skip", line: { color: INK, width: 1 }, showlegend: false });
  plot("region", traces, {
    margin: { l: 5, r: 5, t: 15, b: 5 },
    showlegend: true,
    xaxis: { visible: false, range: [-0.05, 1.2] },
    yaxis: { visible: false, range: [-0.1, 1.1], scaleanchor: "x" },
    annotations: corners.map(([x, y], k) => ({ x, y, text: regimeName(face[k]), showarrow: false, xanchor: ["left", "right", "center"][k], yshift: y ? 12 : -12 })),
  });
}

function drawLine({ V, gamma }, face) {
  explain("V is the mean cost that is still to come, if one acts for the best. The rule stops where it is shaded.");
  const x = data.regions.line;
  const traces = [...new Set(gamma)].filter(Boolean).sort().map((j) => ({
    x: x.filter((_, k) => gamma[k] === j), y: V.filter((_, k) => gamma[k] === j), name: announce(j),
    mode: "lines+markers", marker: { size: 4 }, fill: "tozeroy", line: { color: data.colours[j] },
  }));
  traces.push({ x, y: V, name: "V", mode: "lines", line: { color: INK } });
  plot("region", traces, { xaxis: titled(`posterior of ${regimeName(face[1])}`, { range: [0, 1] }), yaxis: titled("cost to come") });
}

function drawSimplex(here) {
  const { pictures, line } = data.regions;
  const face = chosenFace();
  return line ? drawLine(pictures[here], faces[0]) : drawTriangle(pictures[here][face], faces[face]);
}

// The log-odds of an alternative against no change at its boundary, when its rivals have `against`.
function boundaryAt(boundary, against) {
  const shares = data.rivalShares;
  const share = 1 / (1 + Math.exp(-against));
  const k = Math.max(1, shares.findIndex((each) => each >= share));
  const weight = (share - shares[k - 1]) / (shares[k] - shares[k - 1]);
  // Along a flat piece of the boundary, the odds are linear in the share.
  return Math.log((1 - weight) * Math.exp(boundary[k - 1]) + weight * Math.exp(boundary[k])) + Math.log1p(Math.exp(against));
}

// Ticks at powers of ten, on an axis of natural log-odds.
function decades(low, high, most) {
  const first = Math.ceil(low / Math.LN10);
  return everyFew(Array.from({ length: Math.floor(high / Math.LN10) - first + 1 }, (_, k) => first + k), most);
}

function drawLogOdds(here) {
  const both = alternatives.length === 2;
  explain("Odds are one posterior over another; a log scale widens the regions that high costs make thin. " + (both
    ? "The rule waits in the white, and stops in a shaded region."
    : "Only this alternative's region is shaded: in the white the rule waits, or announces another. The others share their posterior in proportion to their priors."));
  const shown = both ? [0, 1] : [chosenAlternative()];
  const boundaries = shown.map((j) => data.boundaries[here][j]);
  if (boundaries.flat().includes(null)) return message("region", "This view was not stored for this configuration");
  const high = Math.max(2, ...boundaries.flat().filter((x) => x < CERTAIN)) * 1.5 + 3;
  const low = -high / 2;
  const against = Array.from({ length: 121 }, (_, k) => low - 1 + ((high - low + 2) * k) / 120);
  const traces = shown.map((j, k) => {
    const own = [...against.map((y) => Math.min(boundaryAt(boundaries[k], y), high + 1)), high + 1, high + 1];
    const rivals = [...against, high + 1, low - 1];
    return { x: k ? rivals : own, y: k ? own : rivals, ...shaded(j + 1) };
  });
  const powers = decades(low, high, Math.min(7, roomForTicks("region") + 1));
  const ticks = { range: [low, high], tickvals: powers.map((n) => n * Math.LN10), ticktext: powers.map((n) => (Math.abs(n) > 3 ? `10<sup>${n}</sup>` : short(10 ** n))), tickangle: 0 };
  const odds = (name) => titled(`odds of ${name} to ${regimeName(0)}`, ticks);
  return plot("region", traces, { showlegend: true, xaxis: odds(regimeName(shown[0] + 1)), yaxis: odds(both ? regimeName(2) : "the other alternatives") });
}

function drawThresholds(here) {
  const certain = data.thresholds[here];
  const ends = [[0, `if the rest is on ${regimeName(0)}`, "circle"], [-1, "if it is on the other alternatives", "diamond-open"]]
    .map(([k, name, symbol]) => ({ name, symbol, x: data.boundaries?.[here].map((row) => row.at(k)) ?? [null] }))
    .filter(({ x }) => !x.includes(null) && (hasStates || alternatives.length > 1 + data.isTest));
  explain("The rule announces an alternative once its posterior is in the bar."
    + (ends.length ? " It may stop sooner, as the marks show: that depends on where the rest of the probability lies." : ""));
  const all = [...certain, ...ends.flatMap(({ x }) => x)].filter((x) => Math.abs(x) < CERTAIN);
  const [low, high] = [Math.min(0, ...all) - 0.5, Math.max(2, ...all) + 2.5];
  const within = (x) => Math.max(low, Math.min(high, x));
  const y = alternatives.map((_, j) => j);
  const few = alternatives.length <= 7;
  const traces = [
    {
      type: "bar", orientation: "h", y, base: certain.map(within), x: certain.map((x) => high - within(x)), width: 0.6, showlegend: false,
      marker: { color: y.map((j) => `${data.colours[few ? j + 1 : 1]}80`) }, text: certain.map((x) => `from ${posterior(x)}`), textposition: few ? "inside" : "none", insidetextanchor: "end", textangle: 0, hoverinfo: "text",
    },
    ...ends.map(({ x, name, symbol }) => ({ x: x.map(within), y, name, mode: "markers", marker: { symbol, color: INK, size: 7 }, text: x.map(posterior), hoverinfo: "text" })),
  ];
  const powers = decades(low, high, roomForTicks("region"));
  const label = (n) => (n < 0 ? short(10 ** n) : n > 4 ? `1 − 10<sup>−${n}</sup>` : n ? `0.${"9".repeat(n)}` : "0.5");
  const tickvals = powers.map((n) => Math.sign(n) * Math.log(Math.max(1, 10 ** Math.abs(n) - 1)));
  plot("region", traces, {
    xaxis: titled("posterior, on a log-odds scale", { range: [low, high], tickvals, ticktext: powers.map(label), tickangle: 0 }),
    yaxis: { tickvals: y, ticktext: shortened(alternatives, 18), range: [y.length - 0.4, -0.6], automargin: true, zeroline: false, showgrid: false },
  });
}

function automaticView(here) {
  const thin = data.thresholds[here].some((x) => x > SLIVER && x < CERTAIN);
  if (VIEWS.posteriors && !thin && alternatives.length <= 3) return "posteriors";
  return VIEWS["log-odds"] && alternatives.length === 2 && data.boundaries[here][0][0] !== null ? "log-odds" : "thresholds";
}

addSection("region-section", data.thresholds, ({ here }) => {
  const done = values.status[here] === DONE;
  const view = chosenView() === "automatic" ? done && automaticView(here) : chosenView();
  showControl("between", view === "posteriors" && faces.length > 1);
  showControl("alternative", view === "log-odds" && alternatives.length > 2);
  byId("region").style.height = view === "thresholds" ? `${Math.max(200, 130 + 18 * alternatives.length)}px` : "";
  if (done) return VIEWS[view](here);
  byId("region-help").textContent = "";
  return message("region", `This configuration is ${STATUS[values.status[here]]}`);
});
