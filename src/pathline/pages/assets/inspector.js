// The chosen link: its state, its rivals, its two rows, and the small frames around it.

const MOST_RIVALS = 6;
const TILES = 6;
const LEAST_REACH = 8; // pixels of the movie around a spot, so that it is seen whole

/** A link with its rivals, and the other edges of its division or merge. `after` is -1 at the end of a track. */
function focusOn(before, after) {
  const siblings = edits.siblingsOf(before, after);
  const own = [[before, after], ...siblings].map((pair) => keyOf(...pair));
  const others = candidatesFor(before, after).filter((link) => !own.includes(keyOf(link.before, link.after)));
  return { before, after, siblings, rivals: others.slice(0, MOST_RIVALS) };
}

/** Where a track is at this time: between its rows, or at its nearer end. The small frames follow it. */
function placeOn(track, time) {
  const from = track.findLast((row) => timeOf[row] <= time) ?? track[0];
  const to = track.find((row) => timeOf[row] >= time) ?? track.at(-1);
  const share = from === to ? 0 : (time - timeOf[from]) / (timeOf[to] - timeOf[from]);
  return pointOf(from).map((value, axis) => value + share * (pointOf(to)[axis] - value));
}

function cellOf({ values, labels }, row) {
  if (labels) return labels[values[row]] ?? "";
  return Number.isNaN(values[row]) ? "" : String(Number(values[row].toPrecision(6)));
}

class Inspector {
  focus = null;
  /** "divided" or "merged" while the next spot that is chosen is to be added, and not to replace an end. */
  adding = null;

  /** `onRival(k)` and `onSpot(row)` hear of the operator's choice of another link. */
  constructor(stageCamera, onRival, onSpot) {
    Object.assign(this, { stageCamera, onRival });
    this.tiles = Array.from({ length: TILES }, () => {
      const [canvas, caption] = [element("canvas", ""), element("figcaption", "", "\u00a0")];
      const tile = { camera: new Camera(canvas), caption, figure: element("figure", "", caption, canvas) };
      canvas.onclick = (event) => onSpot(tile.camera.pick(tile.time, event.offsetX, event.offsetY));
      return tile;
    });
    byId("strip").append(...this.tiles.map((tile) => tile.figure));
    new ResizeObserver(this.drawTiles).observe(byId("strip"));
  }

  show(focus) {
    this.focus = focus;
    byId("accept").disabled = byId("cut").disabled = !focus || focus.after < 0;
    for (const kind in EVENTS) Object.assign(byId(kind), { disabled: !focus, ariaPressed: this.adding === kind });
    if (!focus) {
      byId("link-title").textContent = "No link is chosen";
      byId("link-state").textContent = "Click a spot, then shift-click another to join them.";
      return;
    }
    this.describe(focus);
    this.listRivals(focus);
    this.listRows(focus);
    this.drawTiles();
  }

  describe({ before, after }) {
    const end = (name, row) => element("span", name, `frame ${frameOf[row]}`);
    byId("link-title").replaceChildren(end("earlier", before), " → ", after < 0 ? "nothing" : end("later", after));
    const verdict = edits.verdictOn(before, after);
    const given = givenEdge(before, after);
    const kind = edits.kindOf(before, after) ?? given?.kind;
    const asGiven = given && given.kind === kind;
    const sureness = () => (given.chance === null ? "not weighed" : `${percent(given.chance)} sure`);
    const origin = () =>
      asGiven ? (kind in EVENTS ? `A ${EVENTS[kind]}, ` : "") + sureness() : `Your ${EVENTS[kind] ?? "link"}`;
    const word = verdict ? ` · ${asGiven && verdict === kind ? "accepted" : verdict}` : "";
    byId("link-state").replaceChildren(after < 0 ? "The track ends here" : origin(), element("span", verdict ?? "", word));
  }

  listRivals({ before, rivals }) {
    const buttons = rivals.map((rival, k) => {
      const [word, other] = rival.before === before ? ["to", rival.after] : ["from", rival.before];
      const text = `${word} particle ${cellOf(columns[0], other)}, frame ${frameOf[other]}`;
      const chance = element("span", edits.verdictOn(rival.before, rival.after) ?? "", percent(rival.chance));
      const button = element("button", "", element("kbd", "", k + 1), element("span", "", text), chance);
      button.onclick = () => this.onRival(k);
      return button;
    });
    const hint = rivals.length ? "Or link a rival instead:" : "No rival is likely. Click a spot below to link it.";
    const wanted = {
      divided: "Choose the other daughter, or else the mother: a rival, or a spot below.",
      merged: "Choose the other part, or else the whole: a rival, or a spot below.",
    };
    byId("rivals").replaceChildren(element("p", "", wanted[this.adding] ?? hint), ...buttons);
  }

  listRows({ before, after }) {
    const rows = after < 0 ? [before] : [before, after];
    const axes = position.map((values, k) => ({ name: "xyz"[k], values }));
    const line = (column) =>
      element("tr", "", element("th", "", column.name), ...rows.map((row) => element("td", "", cellOf(column, row))));
    byId("rows").replaceChildren(...[...axes, ...columns].map(line));
  }

  /** The link's own two times, those in its gap, then those around it. */
  timesAround({ before, after }) {
    const [first, last] = [timeOf[before], after < 0 ? timeOf[before] : timeOf[after]];
    const times = new Set([first, last, first - 1, last + 1]);
    for (let time = first + 1; time < last && times.size < TILES; time++) times.add(time);
    for (let away = 2; away < TILES; away++) times.add(last + away).add(first - away);
    return [...times].filter((time) => time in frames).slice(0, TILES).sort((a, b) => a - b);
  }

  drawTiles = () => {
    if (!this.focus) return;
    const { before, after, siblings, rivals } = this.focus;
    const track = [...edits.follow(before, "previous", TILES).reverse(), ...edits.follow(after, "next", TILES)];
    const others = rivals.map((rival) => (rival.before === before ? rival.after : rival.before));
    const step = distance(pointOf(before), placeOn(track, timeOf[before] + 1));
    const offsets = [...others, ...siblings.flat()].map((row) => distance(pointOf(row), placeOn(track, timeOf[row])));
    const reach = 1.3 * Math.max(content.size[0] ? LEAST_REACH : spacing / 4, step, ...offsets);
    const times = this.timesAround(this.focus);
    this.tiles.forEach((tile, k) => {
      const { camera } = tile;
      const time = (tile.time = times[k]);
      tile.figure.style.visibility = k < times.length ? "" : "hidden";
      if (k >= times.length) return;
      tile.figure.className = time === timeOf[before] ? "earlier" : time === timeOf[after] ? "later" : "";
      tile.caption.textContent = `frame ${frames[time]}`;
      camera.turnTo(this.stageCamera.spin, this.stageCamera.tilt);
      camera.enclose([placeOn(track, time)], 1, 2 * reach);
      camera.depth = reach;
      const context = camera.begin();
      drawPicture(context, camera, time, this.drawTiles);
      drawSpots(context, camera, time, HURRIED_LINKS);
      drawFocus(context, camera, time, this.focus);
    });
  };
}
