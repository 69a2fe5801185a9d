// The commands, and the keys and buttons that give them.

const ZOOM_STEP = 1.4;

const stage = new Stage((row, withShift) => {
  if (row < 0) inspector.drawTiles(); // the view may have been turned
  else if (withShift || inspector.adding) relinkTo(row);
  else show(row, edits.edgesAt(row, -1)[0]?.[1] ?? -1);
});
const inspector = new Inspector(stage.camera, takeRival, relinkTo);
const list = new Queue(choose);
const family = new Family((before, after) => (stage.visit(before, after), show(before, after)));

function show(before, after, adding = null) {
  inspector.adding = adding;
  stage.focus = before >= 0 ? focusOn(before, after) : null;
  inspector.show(stage.focus);
  family.show(stage.focus);
  stage.refresh();
  list.draw();
  showTally();
}

function choose(place) {
  if (!(place in queue)) return;
  list.mark(place);
  stage.visit(...list.linkAt(place));
  show(...list.linkAt(place));
}

function showTally() {
  const state = edits.unsaved ? " · not saved to a file yet" : "";
  const events = Object.entries(EVENTS).map(([verdict, noun], end) => {
    const count = new Set(edits.pairs(verdict).map((pair) => pair[end])).size;
    return count ? `, ${counted(count, noun)}` : "";
  });
  const links = `${edits.pairs("joined").length} joined, ${edits.pairs("cut").length} cut`;
  byId("tally").textContent = links + events.join("") + state;
  byId("undo").disabled = !edits.done.length;
  byId("redo").disabled = !edits.undone.length;
  const forgetful = edits.isKept ? [] : ["This browser will not keep your work: save it before you leave."];
  byId("notes").textContent = [...content.notes, ...forgetful].join(" ");
  byId("notes").hidden = !byId("notes").textContent;
}

/** Record a verdict. An operator who is working down the list goes on to the next open link. */
function decide(verdict, before, after, siblings = []) {
  const fromList = stage.focus.after === queue[list.place]?.after && stage.focus.before === queue[list.place].before;
  edits.add({ verdict, before, after, siblings, place: fromList ? list.place : -1 });
  const next = fromList ? list.firstOpen(list.place) : -1;
  if (next >= 0) choose(next);
  else show(before, after);
}

/** A division or a merge is accepted whole, and cut one edge at a time. */
function judge(verdict) {
  if (!(stage.focus?.after >= 0)) return;
  const { before, after, siblings } = stage.focus;
  if (verdict === "cut") decide(verdict, before, after);
  else decide(siblings.length ? edits.kindOf(before, after) : verdict, before, after, siblings);
}

/** The next spot that is chosen makes a division, or a merge. Asking twice takes that back. */
function add(kind) {
  if (stage.focus) show(stage.focus.before, stage.focus.after, inspector.adding === kind ? null : kind);
}

/** Connect two rows: in place of the chosen edge, whose siblings stay; or when adding, beside what is there. */
function connect(from, to) {
  const { before, after, siblings } = stage.focus;
  const kind = inspector.adding ?? edits.kindOf(before, after);
  const shared = kind === "divided" ? [from, -1] : [-1, to];
  const atFocus = ([p, q]) => (p === before && q === after ? 0 : 1);
  const beside = inspector.adding
    ? edits.edgesAt(...shared).sort((p, q) => atFocus(p) - atFocus(q))
    : siblings.filter(([p, q]) => p === shared[0] || q === shared[1]);
  const kept = beside.filter(([p, q]) => p !== from || q !== to).slice(0, 1);
  decide(kept.length ? kind : "joined", from, to, kept);
}

function takeRival(k) {
  const rival = stage.focus?.rivals[k];
  if (rival) connect(rival.before, rival.after);
}

/** A later spot replaces the link's later end, and any other its earlier end. */
function relinkTo(row) {
  if (row < 0 || !stage.focus) return;
  const { before, after } = stage.focus;
  if (edits.head[row] === edits.head[before]) return;
  const [from, to] = timeOf[row] > timeOf[before] ? [before, row] : [row, after < 0 ? before : after];
  if (timeOf[from] < timeOf[to]) connect(from, to);
}

function revisit(action) {
  if (!action) return;
  if (action.place >= 0) return choose(action.place);
  stage.visit(action.before, action.after);
  show(action.before, edits.edgesAt(action.before, -1)[0]?.[1] ?? -1);
}

function save() {
  const href = URL.createObjectURL(new Blob([edits.asFile()], { type: "application/json" }));
  Object.assign(element("a", ""), { href, download: "corrections.json" }).click();
  edits.unsaved = false;
  edits.keep();
  showTally();
}

const COMMANDS = [
  { button: "accept", keys: ["a"], run: () => judge("joined") },
  { button: "cut", keys: ["x", "delete"], run: () => judge("cut") },
  { button: "divided", keys: ["d"], run: () => add("divided") },
  { button: "merged", keys: ["m"], run: () => add("merged") },
  { keys: ["escape"], run: () => add(inspector.adding) },
  { button: "undo", keys: ["z", "control+z"], run: () => revisit(edits.undo()) },
  { button: "redo", keys: ["y", "control+y", "control+shift+z"], run: () => revisit(edits.redo()) },
  { button: "save", keys: ["s", "control+s"], run: save },
  { button: "play", keys: [" "], run: () => stage.play() },
  { button: "fit", keys: ["f"], run: () => stage.fit() },
  { button: "top", keys: ["t"], run: () => (stage.lookFromTop(), inspector.drawTiles()) },
  { button: "help-button", keys: ["?"], run: () => byId("help").showModal() },
  { keys: ["arrowdown", "j"], repeats: true, run: () => choose(list.place + 1) },
  { keys: ["arrowup", "k"], repeats: true, run: () => choose(list.place - 1) },
  { keys: ["arrowright"], repeats: true, run: () => stage.seek(stage.time + 1) },
  { keys: ["arrowleft"], repeats: true, run: () => stage.seek(stage.time - 1) },
  { keys: ["+", "="], repeats: true, run: () => stage.zoom(ZOOM_STEP) },
  { keys: ["-"], repeats: true, run: () => stage.zoom(1 / ZOOM_STEP) },
  ...Array.from({ length: MOST_RIVALS }, (_, k) => ({ keys: [String(k + 1)], run: () => takeRival(k) })),
];

for (const { button, run } of COMMANDS) if (button) byId(button).onclick = run;

addEventListener("keydown", (event) => {
  if (event.altKey || byId("help").open || (event.target.tagName === "SELECT" && event.key.length > 1)) return;
  const control = event.ctrlKey || event.metaKey ? (event.shiftKey ? "control+shift+" : "control+") : "";
  const command = COMMANDS.find(({ keys }) => keys.includes(control + event.key.toLowerCase()));
  if (!command) return;
  event.preventDefault();
  if (command.repeats || !event.repeat) command.run();
});

addEventListener("storage", (event) => {
  if (event.key !== edits.storageKey) return;
  edits.restore();
  show(stage.focus?.before ?? -1, stage.focus?.after);
});

addEventListener("beforeunload", (event) => {
  if (edits.unsaved && !edits.isKept) event.preventDefault();
});

showTally();
if (queue.length) choose(Math.max(list.firstOpen(0), 0));
else show(-1, -1);
stage.fit();
