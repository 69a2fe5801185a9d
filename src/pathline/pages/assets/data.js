// The table, unpacked. Rows are in order of frame; "time" counts the frames that have something to show.
// Objects that the operator adds become further rows, from `rowCount` on.

const byId = (id) => document.getElementById(id);
const content = JSON.parse(byId("data").textContent);

/** A new element. Strings among the children become text, never markup. */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

function unpack(Type, base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  return new Type(bytes.buffer);
}

const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const percent = (share) =>
  share === null ? "?" : (share < 0.0005 ? "<0.1" : share > 0.9995 ? ">99.9" : (100 * share).toFixed(1)) + "%";
/** Whether a click is the second of a double click, which would act on what has only just appeared. */
const isRepeat = (event) => event.detail > 1;
const EVENTS = { divided: "division", merged: "merge" };

const frameOf = Array.from(unpack(Float64Array, content.frame));
const rowCount = frameOf.length;
const position = content.position.map((packed) => Array.from(unpack(Float64Array, packed)));
const [X, Y, Z = Array(rowCount).fill(0)] = position;
const givenPrevious = unpack(Int32Array, content.previous);
const givenNext = new Int32Array(rowCount).fill(-1);
givenPrevious.forEach((before, after) => before >= 0 && (givenNext[before] = after));
const confidenceOf = unpack(Float32Array, content.confidence);
const keyOf = (before, after) => `${before},${after}`;
/** The edges of divisions and merges. Their chance is null where the table gives none. */
const givenBranches = new Map(
  content.branches.map(([before, after, chance, kind]) => [keyOf(before, after), { before, after, chance, kind }]),
);
/** The links and those edges, the least sure first. */
const queue = Array.from(unpack(Int32Array, content.queue), (after) => givenEdge(givenPrevious[after], after))
  .concat([...givenBranches.values()])
  .sort((p, q) => p.chance - q.chance);

/** What the table says of two rows, if it connects them. */
function givenEdge(before, after) {
  if (before >= 0 && givenPrevious[after] === before) return { before, after, chance: confidenceOf[after], kind: "joined" };
  return givenBranches.get(keyOf(before, after));
}

const columns = content.columns.map((column) => ({ ...column, values: unpack(Float32Array, column.values) }));

const frames = [...new Set([...frameOf, ...Object.keys(content.pictures).map(Number)])].sort((a, b) => a - b);
const timeOf = Array(rowCount).fill(0);
const firstRowAt = new Int32Array(frames.length + 1);
frames.forEach((frame, time) => {
  let row = firstRowAt[time];
  while (frameOf[row] === frame) timeOf[row++] = time;
  firstRowAt[time + 1] = row;
});

/** The time of a frame, or of the next one that the page has. */
const timeAt = (frame) => Math.min(frames.filter((other) => other < frame).length, frames.length - 1);

const rivalRows = unpack(Int32Array, content.rivals);
const rivalChances = unpack(Float32Array, content.chances);
const pointOf = (row) => [X[row], Y[row], Z[row]];
const distance = (p, q) => Math.hypot(p[0] - q[0], p[1] - q[1], p[2] - q[2]);

/** Every link that was weighed and that leaves `before` or reaches `after`, the likeliest first. */
function candidatesFor(before, after) {
  const found = [];
  for (let k = 0; k < rivalChances.length; k++) {
    if (rivalRows[2 * k] !== before && rivalRows[2 * k + 1] !== after) continue;
    found.push({ before: rivalRows[2 * k], after: rivalRows[2 * k + 1], chance: rivalChances[k] });
  }
  for (const row of new Set([givenNext[before], after])) {
    if (givenPrevious[row] >= 0) found.push({ before: givenPrevious[row], after: row, chance: confidenceOf[row] });
  }
  return found.sort((p, q) => q.chance - p.chance);
}

/** The box around the spots, less the farthest few, so that one stray does not shrink the view. */
const bounds = [X, Y, Z].map((values) => {
  const sorted = Float64Array.from(values).sort();
  const margin = Math.floor(rowCount / 2000);
  return rowCount ? [sorted[margin], sorted[rowCount - 1 - margin]] : [0, 1];
});

/** Roughly the distance between neighbouring spots. */
const spacing = (() => {
  const sides = bounds.map(([low, high]) => high - low).filter((side) => side > 0);
  const room = sides.reduce((product, side) => product * side, 1);
  return ((room * frames.length) / rowCount) ** (1 / Math.max(sides.length, 1)) || 1;
})();

const median = (values) => Float64Array.from(values).sort()[values.length >> 1];

/** Half an object's length. It is 0 where the table does not tell. */
const givenRadii = unpack(Float32Array, content.radius);
const usualRadius = median(givenRadii) ?? 0;
const radiusOf = (row) => givenRadii[row] || usualRadius;

/** How far an object usually moves from one time to the next. */
const usualStep =
  median(
    Array.from(givenPrevious.keys())
      .filter((row) => givenPrevious[row] >= 0)
      .map((row) => distance(pointOf(row), pointOf(givenPrevious[row])) / (timeOf[row] - timeOf[givenPrevious[row]])),
  ) ?? spacing / 10;

/** Rows whose track goes on among those that a thinned page leaves out. */
const loose = new Set(unpack(Int32Array, content.loose));

/** Where a track is at this time: between its rows, or at its nearer end. */
function placeOn(track, time) {
  const from = track.findLast((row) => timeOf[row] <= time) ?? track[0];
  const to = track.find((row) => timeOf[row] >= time) ?? track.at(-1);
  const share = from === to ? 0 : (time - timeOf[from]) / (timeOf[to] - timeOf[from]);
  return pointOf(from).map((value, axis) => value + share * (pointOf(to)[axis] - value));
}
