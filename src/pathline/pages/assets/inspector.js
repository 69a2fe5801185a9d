// The chosen link: its state, its rivals, its two rows, and the small frames around it.

const MOST_RIVALS = 6;
const TILES = 6;
const MOST_TILES = 2 + MOST_RIVALS; // if each rival is in a frame of its own
const LEAST_REACH = 8; // pixels of the movie around a spot whose size is not known
const REACH_IN_RADII = 1.5;

/**
 * A link with its rivals, the other edges of its division or merge, and the track that leads to it.
 * `after` is -1 at the end of a track. `picked` says that the operator chose the spot `before`, not the link.
 */
function focusOn(before, after, picked) {
  const siblings = edits.siblingsOf(before, after);
  const own = [[before, after], ...siblings].map((pair) => keyOf(...pair));
  const isRival = (link) => !own.includes(keyOf(link.before, link.after)) && edits.verdictOn(link.before, link.after) !== "deleted";
  const rivals = candidatesFor(before, after).filter(isRival).slice(0, MOST_RIVALS);
  return { before, after, picked, siblings, rivals, track: edits.trackOf(before) };
}

function cellOf({ values, labels }, row) {
  if (row >= values.length) return "added";
  if (labels) return labels[values[row]] ?? "";
  return Number.isNaN(values[row]) ? "" : String(Number(values[row].toPrecision(6)));
}

class Inspector {
  focus = null;
  /** What the next click makes, if not a link: "divided", "merged", or an "added" object. */
  adding = null;

  /** `onRival(k)` and `onClick(camera, time, event)` hear of clicks on a rival and in a small frame. */
  constructor(stageCamera, onRival, onClick) {
    Object.assign(this, { stageCamera, onRival });
    this.tiles = Array.from({ length: MOST_TILES }, () => {
      const [canvas, caption] = [element("canvas", ""), element("figcaption", "", "\u00a0")];
      const tile = { camera: new Camera(canvas), caption, figure: element("figure", "", caption, canvas) };
      canvas.onclick = (event) => onClick(tile.camera, tile.time, event);
      return tile;
    });
    byId("strip").append(...this.tiles.map((tile) => tile.figure));
    new ResizeObserver(this.drawTiles).observe(byId("strip"));
  }

  show(focus) {
    this.focus = focus;
    const isGone = !focus || edits.verdictOn(focus.before, focus.after) === "deleted";
    byId("accept").disabled = byId("cut").disabled = isGone || focus.after < 0;
    for (const kind in EVENTS) byId(kind).disabled = isGone;
    for (const kind of [...Object.keys(EVENTS), "added"]) byId(kind).setAttribute("aria-pressed", this.adding === kind);
    byId("track").value = focus ? cellOf(columns[0], focus.track[0]) : "";
    if (!focus) {
      for (const id of ["rivals", "rows"]) byId(id).replaceChildren();
      for (const tile of this.tiles) tile.figure.style.visibility = "hidden";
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
      button.onclick = (event) => isRepeat(event) || this.onRival(k);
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

  /** The link's own two times and those of its rivals and siblings; then those in its gap, and around it. */
  timesAround({ before, after, siblings, rivals }) {
    const [first, last] = [timeOf[before], after < 0 ? timeOf[before] : timeOf[after]];
    const others = [...rivals.flatMap((rival) => [rival.before, rival.after]), ...siblings.flat()];
    const times = new Set([first, last, ...others.map((row) => timeOf[row])]);
    const count = clamp(times.size, TILES, MOST_TILES);
    times.add(first - 1).add(last + 1);
    for (let time = first + 1; time < last && times.size < count; time++) times.add(time);
    for (let away = 2; away < TILES; away++) times.add(last + away).add(first - away);
    return [...times].filter((time) => time in frames).slice(0, count).sort((a, b) => a - b);
  }

  drawTiles = () => {
    if (!this.focus) return;
    const { before, after, siblings, rivals } = this.focus;
    const track = [...edits.follow(before, "previous", TILES).reverse(), ...edits.follow(after, "next", TILES)];
    const others = rivals.map((rival) => (rival.before === before ? rival.after : rival.before));
    const step = distance(pointOf(before), placeOn(track, timeOf[before] + 1));
    const offset = (row) => distance(pointOf(row), placeOn(track, timeOf[row])) + radiusOf(row) / 2;
    const least = Math.max(content.size[0] ? LEAST_REACH : spacing / 4, REACH_IN_RADII * radiusOf(before));
    const reach = 1.3 * Math.max(least, step, ...[...others, ...siblings.flat()].map(offset));
    const times = this.timesAround(this.focus);
    this.tiles.forEach((tile, k) => (tile.figure.hidden = k >= Math.max(times.length, TILES)));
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
