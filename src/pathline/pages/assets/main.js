// The keys and buttons that give the commands.

const ZOOM_STEP = 1.4;
const PAN_STEP = 40; // CSS pixels
const LEVEL_STEP = 0.25; // of a doubling

function showLevels() {
  stage.refresh();
  inspector.drawTiles();
}

function nudge(slider, steps) {
  byId(slider).value = byId(slider).valueAsNumber + steps * LEVEL_STEP;
  showLevels();
}

// A command whose button is disabled does nothing. Only one that `repeats` answers a held key or a double click.
const COMMANDS = [
  { button: "accept", keys: ["a"], run: () => judge("joined") },
  { button: "cut", keys: ["x"], run: () => judge("cut") },
  { button: "divided", keys: ["d"], run: () => begin("divided") },
  { button: "merged", keys: ["m"], run: () => begin("merged") },
  { button: "added", keys: ["n"], run: () => begin("added") },
  { keys: ["escape"], run: () => begin(inspector.adding) },
  { button: "delete", keys: ["e"], run: deleteObject },
  { button: "delete-track", keys: ["shift+e"], run: deleteTrack },
  { button: "undo", keys: ["z", "control+z"], repeats: true, run: () => revisit(edits.undo()) },
  { button: "redo", keys: ["y", "control+y", "control+shift+z"], repeats: true, run: () => revisit(edits.redo()) },
  { button: "load", keys: ["o"], run: () => byId("file").click() },
  { button: "save", keys: ["s", "control+s"], run: save },
  { button: "play", keys: [" "], run: () => stage.play() },
  { button: "fit", keys: ["f"], run: () => stage.fit() },
  { button: "top", keys: ["t"], run: () => (stage.lookFromTop(), inspector.drawTiles()) },
  { button: "help-button", keys: ["?"], run: () => byId("help").showModal() },
  { button: "follow", keys: ["w"], run: () => (stage.follow(!stage.offset), keepUp()) },
  { button: "start", keys: ["home"], run: () => goToEnd(0) },
  { button: "end", keys: ["end"], run: () => goToEnd(-1) },
  { button: "previous-track", keys: ["pageup", ","], repeats: true, run: () => nextTrack(-1) },
  { button: "next-track", keys: ["pagedown", "."], repeats: true, run: () => nextTrack(1) },
  { keys: ["g"], run: () => (byId("track").focus(), byId("track").select()) },
  { keys: ["enter"], run: () => pointAtMiddle(false) },
  { keys: ["shift+enter"], run: () => pointAtMiddle(true) },
  { keys: ["delete"], run: () => byId("cut").click() },
  { keys: ["arrowdown", "j"], repeats: true, run: () => choose(list.place + 1) },
  { keys: ["arrowup", "k"], repeats: true, run: () => choose(list.place - 1) },
  { keys: ["arrowright"], repeats: true, run: () => stage.seek(stage.time + 1) },
  { keys: ["arrowleft"], repeats: true, run: () => stage.seek(stage.time - 1) },
  { keys: ["shift+arrowleft"], repeats: true, run: () => stage.pan(PAN_STEP, 0) },
  { keys: ["shift+arrowright"], repeats: true, run: () => stage.pan(-PAN_STEP, 0) },
  { keys: ["shift+arrowup"], repeats: true, run: () => stage.pan(0, PAN_STEP) },
  { keys: ["shift+arrowdown"], repeats: true, run: () => stage.pan(0, -PAN_STEP) },
  { keys: ["+", "="], repeats: true, run: () => stage.zoom(ZOOM_STEP) },
  { keys: ["-"], repeats: true, run: () => stage.zoom(1 / ZOOM_STEP) },
  { keys: ["b"], repeats: true, run: () => nudge("brightness", 1) },
  { keys: ["shift+b"], repeats: true, run: () => nudge("brightness", -1) },
  { keys: ["c"], repeats: true, run: () => nudge("contrast", 1) },
  { keys: ["shift+c"], repeats: true, run: () => nudge("contrast", -1) },
  ...Array.from({ length: MOST_RIVALS }, (_, k) => ({ keys: [String(k + 1)], run: () => takeRival(k) })),
];

for (const { button, repeats, run } of COMMANDS.filter(({ button }) => button)) {
  byId(button).onclick = (event) => (repeats || !isRepeat(event)) && run();
}

// What the mouse has pressed does not keep the keys, or Space and Enter would press it again.
addEventListener("click", (event) => event.detail && event.target.closest("button, summary, [type=range]")?.blur());

/** Some keyboards need Shift for signs and digits, so Shift counts only where a command asks for it. */
function commandFor({ key, ctrlKey, metaKey, shiftKey }) {
  const control = ctrlKey || metaKey ? "control+" : "";
  const named = (name) => COMMANDS.find(({ keys }) => keys.includes(control + name + key.toLowerCase()));
  return (shiftKey && named("shift+")) || named("");
}

addEventListener("keydown", (event) => {
  const { target, key } = event;
  if (event.altKey || byId("help").open || target === byId("track")) return;
  const isForTarget = target.matches("select, #levels input") ? key.length > 1 : target.matches("button, summary") && key === "Enter";
  const command = !isForTarget && commandFor(event);
  if (!command) return;
  event.preventDefault();
  if ((command.repeats || !event.repeat) && !byId(command.button)?.disabled) command.run();
});

byId("track").onkeydown = ({ key, target }) => {
  if (key !== "Enter" && key !== "Escape") return;
  target.blur();
  if (key === "Enter") goToParticle(target.value.trim());
  redraw();
};

byId("file").onchange = async ({ target }) => {
  if (target.files[0]) await load(target.files[0]);
  target.value = "";
};

byId("levels").hidden = !content.size[0];
byId("levels").oninput = showLevels;
byId("commands").replaceChildren(...content.commands.map((command) => element("code", "", command)));

addEventListener("storage", (event) => {
  if (event.key !== edits.storageKey) return;
  edits.restore();
  const { before = -1, after = -1, picked } = stage.focus ?? {};
  if (Math.max(before, after) < timeOf.length) show(before, after, picked);
  else pick(-1);
});

addEventListener("beforeunload", (event) => {
  if (edits.unsaved && !edits.isKept) event.preventDefault();
});

start();
stage.fit();
