// The selected rule's alarms on the recordings: a strip for each, with its rows and its changes.

const recordings = data.recordings ?? [];
const columnNames = [...new Set(recordings.flatMap(({ columns }) => columns.map(([name]) => name)))];
const chosenColumn = addMenu("recordings-options", "column", "column", columnNames.map((name) => [name, name]));
const VERDICTS = {
  right: { name: "named rightly", symbol: "triangle-down", color: "#009E73" },
  found: { name: "found", symbol: "triangle-down", color: "#0072B2" },
  wrong: { name: "named wrongly", symbol: "diamond", color: "#CC79A7" },
  false: { name: "false alarm", symbol: "x", color: ACCENT },
  repeat: { name: "repeated", symbol: "triangle-down-open", color: INK },
  unknown: { name: "no label", symbol: "circle-open", color: INK },
};
const STRIP = 84; // pixels
// Strip k has its title at the height -k, and its rows from 0.3 to 0.95 below that.
const heightIn = (k, share) => -k - 0.95 + 0.65 * share;

// Strips are equally wide, so a row's place is its share of the recording.
function outline({ columns }, k) {
  const [, low, high] = columns.find(([name]) => name === chosenColumn()) ?? [null, [50, 50], [50, 50]];
  const x = low.flatMap((_, bin) => Array(2).fill(low.length > 2 ? (bin + 0.5) / low.length : bin));
  const y = low.flatMap((least, bin) => [least, high[bin]]).map((value) => (value === null ? null : heightIn(k, value / 99)));
  return { x, y, mode: "lines", line: { color: "#777", width: 0.8 }, hoverinfo: "skip", showlegend: false };
}

addSection("recordings-section", recordings.length, ({ here }) => {
  byId("recordings").style.height = `${70 + STRIP * recordings.length}px`;
  if (values.status[here] !== DONE) return message("recordings", `This configuration is ${STATUS[values.status[here]]}`);
  const replays = data.replays[here].map(([which, falseAlarms, found, changeCount], k) => ({ ...recordings[k], ...data.events[which], falseAlarms, found, changeCount, k }));
  const alarms = replays.flatMap(({ alarms: own, rows, k }) => own.map(([row, announced, verdict]) => ({ x: (row + 0.5) / rows, y: heightIn(k, 1), text: plain(`row ${counted(row)}: ${announced}`), verdict })));
  const marks = Object.entries(VERDICTS).map(([kind, { name, ...marker }]) => {
    const own = alarms.filter(({ verdict }) => verdict === kind);
    return { name, x: own.map(({ x }) => x), y: own.map(({ y }) => y), text: own.map(({ text }) => text), mode: "markers", hoverinfo: "text", marker: { ...marker, size: 10 } };
  });
  const spans = replays.flatMap(({ changes, rows, k }) => changes.map(([first, stop, regime, , delay]) => ({
    base: first / rows, x: (stop - first) / rows, y: heightIn(k, 0.5), delay,
    hovertext: plain(`${regime}, rows ${counted(first)} to ${counted(stop - 1)}: ${delay === null ? "missed" : `delay ${delay}`}`),
  })));
  const shading = [["change", "#56B4E950", false], ["missed change", "#E69F0070", true]].map(([name, color, isMissed]) => {
    const own = spans.filter(({ delay }) => (delay === null) === isMissed);
    const columns = ["base", "x", "y", "hovertext"].map((key) => [key, own.map((span) => span[key])]);
    return { type: "bar", orientation: "h", name, width: 0.65, marker: { color }, hoverinfo: "text", ...Object.fromEntries(columns) };
  });
  const names = shortened(recordings.map(({ name }) => name), Math.max(14, Math.floor(byId("recordings").clientWidth / 7) - 34));
  const annotations = replays.map(({ rows, falseAlarms, found, changeCount, k }) => ({
    x: 0, y: -k - 0.12, xanchor: "left", showarrow: false, font: { size: 11 },
    text: `${names[k]}: ${counted(rows)} rows, ${counted(falseAlarms)} false${changeCount ? `, found ${found} of ${changeCount}` : ""}`,
  }));
  byId("recordings-help").textContent = [
    data.recordingCount > recordings.length && `These are the ${recordings.length} of ${counted(data.recordingCount)} on which the rules err most.`,
    data.heldOut && "Each was judged by a fit that did not see it, so the saved rule, which saw them all, may differ.",
    recordings.some(({ columns }) => !columns.length) && "A flat line stands for a recording with no numbers, or whose file was remote, gone or changed.",
    replays.some((replay) => replay.falseAlarms > replay.alarms.length) && "Only a recording's first 1,000 alarms are marked.",
  ].filter(Boolean).join(" ");
  return plot("recordings", [...shading, ...recordings.map(outline), ...marks].filter(({ x }) => x.length), {
    annotations, barmode: "overlay", showlegend: true, margin: { l: 5, r: 5, t: 60, b: 10 },
    xaxis: { visible: false, range: [-0.005, 1.005] }, yaxis: { visible: false, range: [-recordings.length, 0] },
  });
});
