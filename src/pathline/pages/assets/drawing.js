// What is drawn on the stage and in the small frames.

const colourOf = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
const COLOURS = Object.fromEntries(["earlier", "later", "rival", "joined", "cut"].map((n) => [n, colourOf(n)]));
COLOURS.divided = COLOURS.merged = COLOURS.joined;
const TRACK_COLOURS = ["#7fb2ff", "#6fdcc0", "#b7e06c", "#c3a1ff", "#f2a98a", "#8ad3f0", "#e6d690", "#f09ab4"];
const MOST_RINGS = 1500; // with more spots in view, dots are clearer and much quicker
const LEAST_RING = 8; // CSS pixels
const FOCUS_TRAIL = 4; // rows on each side of the chosen link

function drawPicture(context, camera, time, whenReady) {
  const image = camera.isFromTop && pictureAt(time, whenReady);
  if (!image) return;
  const [width, height] = content.size;
  const [u, v] = camera.project([-0.5, -0.5, 0]); // pixel centres are whole numbers
  context.imageSmoothingEnabled = camera.scale < 2;
  context.drawImage(image, u, v, width * camera.scale, height * camera.scale);
}

/** The links that end between two times. Beyond `budget` links in view, whole tracks are skipped. */
function drawTrails(context, camera, from, to, budget) {
  const { previous, head } = edits;
  const rows = [];
  for (const row of edits.rowsAt(from, to)) {
    if (previous[row] >= 0 && (camera.sees(row) || camera.sees(previous[row]))) rows.push(row);
  }
  const every = Math.ceil(rows.length / budget) || 1;
  const paths = TRACK_COLOURS.map(() => new Path2D());
  for (const row of rows) {
    if (Math.floor(head[row] / paths.length) % every) continue;
    const path = paths[head[row] % paths.length];
    path.moveTo(camera.u(previous[row]), camera.v(previous[row]));
    path.lineTo(camera.u(row), camera.v(row));
  }
  context.lineWidth = rows.length > MOST_RINGS ? 1 / devicePixelRatio : 1.25; // hairlines are the quickest
  paths.forEach((path, k) => {
    context.strokeStyle = TRACK_COLOURS[k];
    context.stroke(path);
  });
  for (const { before, after } of edits.branches.values()) {
    if (timeOf[after] < from || timeOf[after] > to || !(camera.sees(before) || camera.sees(after))) continue;
    polyline(context, camera, [before, after], "#fff", 2);
  }
}

function drawSpots(context, camera, time, budget) {
  const rows = edits.rowsAt(time).filter((row) => camera.sees(row));
  const radius = clamp(0.15 * spacing * camera.scale, 2, 6);
  const every = Math.ceil(rows.length / budget) || 1;
  context.fillStyle = "#dfe7f2";
  for (let k = 0; k < rows.length; k += every) {
    const row = rows[k];
    if (rows.length > MOST_RINGS) context.fillRect(camera.u(row) - 1, camera.v(row) - 1, 2, 2);
    else ring(context, camera, row, radius, TRACK_COLOURS[edits.head[row] % TRACK_COLOURS.length], 1);
  }
  for (const row of edits.added) if (timeOf[row] === time) mark(context, camera, row, "+", COLOURS.joined);
  for (const row of edits.gone) if (timeOf[row] === time && row < rowCount) mark(context, camera, row, "×", COLOURS.cut);
}

function ring(context, camera, row, radius, colour, width) {
  Object.assign(context, { strokeStyle: colour, lineWidth: width });
  context.beginPath();
  context.arc(camera.u(row), camera.v(row), radius, 0, 2 * Math.PI);
  context.stroke();
}

/** A sign on an object that was added or deleted. */
function mark(context, camera, row, sign, colour) {
  Object.assign(context, { textAlign: "center", textBaseline: "middle" });
  label(context, sign, camera.u(row), camera.v(row), colour);
  Object.assign(context, { textAlign: "start", textBaseline: "alphabetic" });
}

/** The radius of a ring that goes around the object, and hides none of it. */
const around = (camera, row) => Math.max(LEAST_RING, camera.scale * radiusOf(row) + 2);

/** A line through the rows, edged with black so that it shows on any movie. */
function polyline(context, camera, rows, colour, width, dashes = []) {
  context.beginPath();
  for (const row of rows) context.lineTo(camera.u(row), camera.v(row));
  context.setLineDash(dashes);
  for (const [strokeStyle, lineWidth] of [["#0009", width + 2], [colour, width]]) {
    Object.assign(context, { strokeStyle, lineWidth }).stroke();
  }
  context.setLineDash([]);
}

function label(context, text, u, v, colour) {
  Object.assign(context, { font: "bold 12px sans-serif", fillStyle: colour, strokeStyle: "#000", lineWidth: 3 });
  context.strokeText(text, u, v);
  context.fillText(text, u, v);
}

/** The chosen link, the track on each side of it, its siblings and its rivals. Spots of this time get a ring. */
function drawFocus(context, camera, time, { before, after, siblings, rivals }) {
  const numbers = [];
  rivals.forEach((rival, k) => {
    const [other, direction] = rival.before === before ? [rival.after, "next"] : [rival.before, "previous"];
    polyline(context, camera, [rival.before, rival.after], COLOURS.rival, 1, [3, 3]);
    if (timeOf[other] !== time) return;
    polyline(context, camera, edits.follow(other, direction, FOCUS_TRAIL), COLOURS.rival, 1.25);
    ring(context, camera, other, around(camera, other), COLOURS.rival, 2);
    const corner = 0.75 * around(camera, other) + 2;
    numbers.push([k + 1, camera.u(other) + (direction === "next" ? corner : -corner - 8), camera.v(other) - corner]);
  });
  const edges = [...siblings, [before, after]];
  for (const edge of after < 0 ? [] : edges) {
    const verdict = edits.verdictOn(...edge);
    const width = edge === edges.at(-1) ? 2 : 1;
    polyline(context, camera, edge, COLOURS[verdict] ?? "#fff", width, verdict === "cut" ? [3, 4] : []);
  }
  const ends = edges.flatMap(([p, q]) => [[p, "previous", COLOURS.earlier], [q, "next", COLOURS.later]]);
  for (const [end, direction, colour] of ends) {
    const rows = edits.follow(end, direction, FOCUS_TRAIL);
    polyline(context, camera, rows, colour, 2);
    const width = end === before || end === after ? 2 : 1;
    for (const row of rows) ring(context, camera, row, timeOf[row] === time ? around(camera, row) : 1.5, colour, width);
  }
  for (const number of numbers) label(context, ...number, COLOURS.rival);
}

/** The chosen track from end to end, with a ring around its object; a dashed one where it has none. */
function drawTrack(context, camera, time, track) {
  polyline(context, camera, track, "#fff", 1);
  const here = track.find((row) => timeOf[row] === time);
  context.setLineDash(here === undefined ? [3, 4] : []);
  context.beginPath();
  context.arc(...camera.project(placeOn(track, time)), around(camera, here ?? track[0]) + 4, 0, 2 * Math.PI);
  Object.assign(context, { strokeStyle: "#fff", lineWidth: 1.5 }).stroke();
  context.setLineDash([]);
}

function cornersOf(box) {
  return [0, 1, 2, 3, 4, 5, 6, 7].map((corner) => box.map((ends, axis) => ends[(corner >> axis) & 1]));
}

/** The box around 3-D tracks, with its axes named. */
function drawBox(context, camera) {
  const corners = cornersOf(bounds).map((corner) => camera.project(corner));
  context.beginPath();
  corners.forEach((from, corner) => {
    for (const bit of [1, 2, 4].filter((bit) => !(corner & bit))) {
      context.moveTo(...from);
      context.lineTo(...corners[corner | bit]);
    }
  });
  Object.assign(context, { strokeStyle: "#4a5870", lineWidth: 1 }).stroke();
  [..."xyz"].forEach((name, axis) => label(context, name, ...corners[1 << axis], "#93a1b5"));
}
