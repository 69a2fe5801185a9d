// What is chosen: a link from the list, a spot, or a track to follow.

const MESSAGE_MS = 6000;

const stage = new Stage({ onClick: clickOnStage, onSeek: keepUp, onTurn: () => inspector.drawTiles() });
const inspector = new Inspector(stage.camera, takeRival, clickInTile);
const list = new Queue(choose);
const family = new Family((before, after) => (stage.visit(before, after), show(before, after)));

/** Choose a link. A division or a merge that was begun is given up, but objects can still be added. */
function show(before, after, picked = false) {
  if (inspector.adding !== "added") inspector.adding = null;
  stage.focus = before >= 0 ? focusOn(before, after, picked) : null;
  redraw();
}

function redraw() {
  inspector.show(stage.focus);
  family.show(stage.focus);
  stage.keepOnTrack();
  list.draw();
  showState();
}

/** Choose a spot, with the link that leaves it. */
function pick(row) {
  if (stage.offset && edits.head[row] !== stage.focus?.track[0]) stage.offset = [0, 0, 0];
  show(row, row < 0 ? -1 : (edits.edgesAt(row, -1)[0]?.[1] ?? -1), true);
}

function goTo(row) {
  if (stage.camera.sees(row) || stage.offset) stage.setTime(timeOf[row]);
  else stage.visit(row, row);
  pick(row);
}

function choose(place) {
  if (!(place in queue)) return;
  list.mark(place);
  stage.visit(...list.linkAt(place));
  show(...list.linkAt(place));
}

/** The track's last row up to the time that is shown, or else its first. */
const rowNow = (track) => track.findLast((row) => timeOf[row] <= stage.time) ?? track[0];

/** The chosen track's object in the frame that is shown, or -1. */
function chosenSpot() {
  const rows = stage.focus ? [...stage.focus.track, stage.focus.after] : [];
  return rows.find((row) => timeOf[row] === stage.time && !edits.gone.has(row)) ?? -1;
}

/** While a track is followed, the chosen link moves along it with the time. */
function keepUp() {
  const isChoosing = inspector.adding in EVENTS;
  if (stage.offset && stage.focus && !isChoosing) pick(rowNow(stage.focus.track));
  else showState();
}

function goToEnd(end) {
  if (stage.focus) goTo(stage.focus.track.at(end));
}

/** Go to the track that begins next after the chosen one, or last before it. */
function nextTrack(step) {
  const heads = edits.rows.filter((row) => edits.head[row] === row);
  const head = heads.at((Math.max(heads.indexOf(stage.focus?.track[0]), -(step > 0)) + step) % heads.length);
  if (head !== undefined) goTo(rowNow(edits.trackOf(head)));
}

function goToParticle(name) {
  const row = edits.rows.find((row) => cellOf(columns[0], row) === name);
  if (row === undefined) say(`There is no particle ${name} on this page.`);
  else goTo(rowNow(edits.trackOf(row)));
}

/** Tell the operator something, for a few seconds. */
function say(text) {
  Object.assign(byId("message"), { textContent: text, hidden: !text });
  clearTimeout(say.timer);
  say.timer = setTimeout(() => (byId("message").hidden = true), MESSAGE_MS * (1 + text.length / 100));
}

function showState() {
  const staying = (verdict) => edits.pairs(verdict).filter((pair) => edits.verdictOn(...pair) === verdict);
  const parts = [`${staying("joined").length} joined`, `${staying("cut").length} cut`];
  Object.entries(EVENTS).forEach(([verdict, noun], end) => {
    const count = new Set(edits.pairs(verdict).map((pair) => pair[end])).size;
    if (count) parts.push(counted(count, noun));
  });
  const { deleted, deleted_tracks } = edits.carried;
  const gone = [edits.deleted, ...edits.deletedTracks, deleted, ...deleted_tracks].reduce((sum, { length }) => sum + length, 0);
  if (edits.added.size) parts.push(`${edits.added.size} added`);
  if (gone) parts.push(`${gone} deleted`);
  byId("tally").textContent = parts.join(", ") + (edits.unsaved ? " · not saved to a file yet" : "");
  byId("undo").disabled = !edits.done.length;
  byId("redo").disabled = !edits.undone.length;
  byId("delete").disabled = chosenSpot() < 0;
  for (const id of ["delete-track", "start", "end", "follow"]) byId(id).disabled = !stage.focus || edits.gone.has(stage.focus.before);
  const forgetful = edits.isKept ? [] : ["This browser will not keep your work: save it before you leave."];
  byId("notes").textContent = [...content.notes, ...forgetful].join(" ");
  byId("notes").hidden = !byId("notes").textContent;
}
