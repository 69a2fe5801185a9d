// What the operator does to the tracks.

const LONGEST_GAP = 3; // times between an added object and the end of a track that it joins unasked
const STEPS_AWAY = 3; // and usual steps for each of those times, beyond the object's own length
const DIGITS = 6; // of an added object's position

function clickOnStage(camera, time, event) {
  if (!isRepeat(event)) pointAt(camera, time, event.offsetX, event.offsetY, event.shiftKey, event.shiftKey);
}

/** The small frames show the chosen track, so a click there is about that track. */
function clickInTile(camera, time, event) {
  if (!isRepeat(event)) pointAt(camera, time, event.offsetX, event.offsetY, true, event.shiftKey);
}

/** The keyboard's click: on the middle of the large view, or on the spot that is nearest to it. */
function pointAtMiddle(withShift) {
  const { camera, time } = stage;
  pointAt(camera, time, camera.width / 2, camera.height / 2, withShift, withShift, Infinity);
}

function pointAt(camera, time, u, v, links, withShift, reach) {
  if (inspector.adding === "added") return addObject(camera, time, u, v, withShift);
  const row = camera.pick(time, u, v, reach);
  if (row < 0) return;
  if (links || inspector.adding) relinkTo(row);
  else pick(row);
}

/** Record a verdict. An operator who is working down the list goes on to the next open link. */
function decide(verdict, before, after, siblings = [], exchanged = undefined) {
  const { focus } = stage;
  const fromList = !focus.picked && focus.after === queue[list.place]?.after && focus.before === queue[list.place].before;
  edits.add({ verdict, before, after, siblings, exchanged, place: fromList ? list.place : -1 });
  const next = fromList ? list.firstOpen(list.place) : -1;
  if (next >= 0) choose(next);
  else show(before, after, focus.picked && focus.before === before);
  if (exchanged) say("The two tracks have exchanged their later parts.");
}

/** A division or a merge is accepted whole, and cut one edge at a time. */
function judge(verdict) {
  const { before, after, siblings } = stage.focus;
  if (verdict === "cut") decide(verdict, before, after);
  else decide(siblings.length ? edits.kindOf(before, after) : verdict, before, after, siblings);
}

/** The next click makes a division, a merge or an object. Asking twice takes that back. */
function begin(kind) {
  inspector.adding = inspector.adding === kind ? null : kind;
  document.body.classList.toggle("adding", inspector.adding === "added");
  say(inspector.adding === "added" ? "Click each missed object. With Shift, it joins the chosen track. Esc stops." : "");
  redraw();
}

/** Connect two rows: in place of the chosen edge, whose siblings stay; or when adding, beside what is there. */
function connect(from, to) {
  const { before, after, siblings } = stage.focus;
  if (edits.gone.has(from) || edits.gone.has(to)) return say("That object is deleted.");
  const adding = inspector.adding in EVENTS;
  const kind = adding ? inspector.adding : edits.kindOf(before, after);
  const shared = kind === "divided" ? [from, -1] : [-1, to];
  const atFocus = ([p, q]) => (p === before && q === after ? 0 : 1);
  const beside = adding
    ? edits.edgesAt(...shared).sort((p, q) => atFocus(p) - atFocus(q))
    : siblings.filter(([p, q]) => p === shared[0] || q === shared[1]);
  const kept = beside.filter(([p, q]) => p !== from || q !== to).slice(0, 1);
  if (kept.length) decide(kind, from, to, kept);
  else decide("joined", from, to, [], exchangeFor(from, to));
}

/** If a new link breaks two others, the link between the ends that they leave, provided that it was weighed. */
function exchangeFor(from, to) {
  const [before, after] = [edits.previous[to], edits.next[from]];
  if (before < 0 || after < 0 || before === from || edits.verdictOn(before, after) === "cut") return undefined;
  return candidatesFor(before, -1).some((link) => link.after === after) ? [before, after] : undefined;
}

function takeRival(k) {
  const rival = stage.focus?.rivals[k];
  if (rival) connect(rival.before, rival.after);
}

/** A chosen spot is joined to the row. In a chosen link, the row replaces the later end or else the earlier. */
function relinkTo(row) {
  if (!stage.focus) return say("First choose the spot to join it to.");
  const { before, after, picked } = stage.focus;
  if (edits.head[row] === edits.head[before]) return say("That spot is on this track already.");
  const isOwnEnd = after < 0 || (picked && timeOf[row] < timeOf[before]);
  const [from, to] = timeOf[row] > timeOf[before] ? [before, row] : [row, isOwnEnd ? before : after];
  if (timeOf[from] < timeOf[to]) connect(from, to);
  else say("Two spots of one frame cannot be joined.");
}

/** The rows before and after a new object on a track that passes it, or ends or begins near it; else -1. */
function neighboursOnTrack(time, point) {
  const away = (row) => {
    const isGap = timeOf[row] < time && edits.next[row] >= 0;
    const place = isGap ? placeOn([row, edits.next[row]], time) : pointOf(row);
    const times = Math.min(Math.abs(timeOf[row] - time), LONGEST_GAP);
    return distance(place, point) / (2 * radiusOf(row) + STEPS_AWAY * usualStep * times);
  };
  const nearest = (rows) => rows.filter((row) => away(row) <= 1).sort((p, q) => away(p) - away(q))[0] ?? -1;
  const skips = (row) => edits.next[row] >= 0 && timeOf[edits.next[row]] > time;
  const ends = (row) => timeOf[row] >= time - LONGEST_GAP && !edits.edgesAt(row, -1).length;
  const before = nearest(edits.rowsAt(0, time - 1).filter((row) => skips(row) || (edits.next[row] < 0 && ends(row))));
  if (edits.next[before] >= 0) return [before, edits.next[before]];
  const begins = (row) => edits.previous[row] < 0 && !edits.edgesAt(-1, row).length;
  return [before, nearest(edits.rowsAt(time + 1, time + LONGEST_GAP).filter(begins))];
}

/** A click tells nothing of depth, so in 3-D an object is put as deep as the chosen track. */
function addObject(camera, time, u, v, toChosenTrack) {
  const track = stage.focus && !edits.gone.has(stage.focus.before) ? stage.focus.track : null;
  if (!frames.length) return;
  if (!track && (content.solid || toChosenTrack)) return say("First choose the track that the object belongs to.");
  const beside = track ? placeOn(track, time) : [0, 0, Z[0] ?? 0];
  const clicked = camera.placeAt(u, v, beside);
  const point = clicked.map((value, k) => (value === beside[k] ? value : Number(value.toPrecision(DIGITS))));
  if ([...allRowsAt(time)].some((row) => distance(pointOf(row), point) <= ROUNDING)) {
    return say("There is an object at that very place, or was one.");
  }
  let [before, after] = neighboursOnTrack(time, point);
  if (toChosenTrack) {
    if (track.some((row) => timeOf[row] === time)) return say("The chosen track has an object in this frame already.");
    [before, after] = [track.findLast((row) => timeOf[row] < time) ?? -1, track.find((row) => timeOf[row] > time) ?? -1];
  }
  edits.add({ verdict: "added", frame: frames[time], point, before, after, place: -1 });
  stage.setTime(time);
  pick(timeOf.length - 1);
  say(before < 0 && after < 0 ? "Added, as a new track." : `Added to particle ${cellOf(columns[0], stage.focus.track[0])}.`);
}

function deleteObject() {
  const row = chosenSpot();
  const beside = edits.previous[row] >= 0 ? edits.previous[row] : edits.next[row];
  edits.add({ verdict: "deleted", before: row, place: -1 });
  pick(beside);
  say(`Deleted the object in frame ${frameOf[row]}.`);
}

function deleteTrack() {
  const { track } = stage.focus;
  if (track.some((row) => loose.has(row))) {
    return say("This thinned page has only a part of that track. Review a table of fewer rows to delete it.");
  }
  edits.add({ verdict: "track deleted", before: track[0], place: -1 });
  pick(-1);
  say(`Deleted a track of ${counted(track.length, "object")}.`);
}

/** Show the place of an action that was undone, or done again. */
function revisit(action) {
  if (action.place >= 0) return choose(action.place);
  const row = [action.before, action.after].find((row) => row >= 0 && row < timeOf.length && !edits.gone.has(row));
  stage.focus = null;
  if (row === undefined) pick(-1);
  else goTo(row);
}

function save() {
  const href = URL.createObjectURL(new Blob([fileOf(edits)], { type: "application/json" }));
  Object.assign(element("a", ""), { href, download: "corrections.json" }).click();
  edits.unsaved = false;
  edits.keep();
  showState();
  say(`Saved. To make the corrections, run: ${content.commands[0]}`);
}

async function load(chosen) {
  try {
    const { file, note } = parsedFile(await chosen.text());
    edits.add({ verdict: "loaded", file, place: -1 });
    start();
    say(`Loaded ${chosen.name}. ${note}`);
  } catch (error) {
    say(`${chosen.name} ${error.message}.`);
  }
}

/** Go to the first link that has no verdict. */
function start() {
  stage.focus = null;
  if (queue.length) choose(Math.max(list.firstOpen(0), 0));
  else pick(-1);
}
