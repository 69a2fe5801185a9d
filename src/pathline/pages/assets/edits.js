// The operator's work: a list of actions, and the links that result from replaying it.

/** A spot is its frame and position; "#2" after that is the second row at that very place. */
function spotName(row) {
  let twin = 1;
  for (let other = firstRowAt[timeOf[row]]; other < row; other++) {
    if (X[other] === X[row] && Y[other] === Y[row] && Z[other] === Z[row]) twin++;
  }
  return [frameOf[row], ...position.map((axis) => axis[row]), ...(twin > 1 ? [`#${twin}`] : [])];
}

class Edits {
  storageKey = `pathline-review-${content.fingerprint}`;
  /** Each is {verdict: "joined" or "cut", before, after, place in the queue}. */
  done = [];
  undone = [];
  unsaved = false;
  isKept = true;

  constructor() {
    this.restore();
  }

  /** Take up the work that the browser has kept, from before a reload or from another tab. */
  restore() {
    try {
      const kept = JSON.parse(localStorage.getItem(this.storageKey));
      if (kept) ({ done: this.done, undone: this.undone, unsaved: this.unsaved } = kept);
    } catch {
      this.isKept = false;
    }
    this.replay();
  }

  keep() {
    const { done, undone, unsaved } = this;
    try {
      localStorage.setItem(this.storageKey, JSON.stringify({ done, undone, unsaved }));
    } catch {
      this.isKept = false;
    }
  }

  replay() {
    this.previous = givenPrevious.slice();
    this.next = givenNext.slice();
    this.verdicts = new Map();
    for (const [before, after] of content.corrections.cut) this.cut(before, after);
    for (const [before, after] of content.corrections.joined) this.join(before, after);
    for (const { verdict, before, after } of this.done) {
      if (verdict === "cut") this.cut(before, after);
      else this.join(before, after);
    }
    /** The first row of each row's track. */
    const head = (this.head = this.previous.slice());
    for (let row = 0; row < rowCount; row++) head[row] = head[row] < 0 ? row : head[head[row]];
  }

  cut(before, after) {
    this.verdicts.set(`${before},${after}`, "cut");
    if (this.next[before] === after) this.next[before] = this.previous[after] = -1;
  }

  /** Joining cuts whatever stood in its way, so the corrections never contradict each other. */
  join(before, after) {
    if (this.next[before] >= 0) this.cut(before, this.next[before]);
    if (this.previous[after] >= 0) this.cut(this.previous[after], after);
    this.verdicts.set(`${before},${after}`, "joined");
    this.next[before] = after;
    this.previous[after] = before;
  }

  verdictOn(before, after) {
    return this.verdicts.get(`${before},${after}`);
  }

  add(action) {
    this.undone = [action];
    this.redo();
  }

  undo() {
    return this.move(this.done, this.undone);
  }

  redo() {
    return this.move(this.undone, this.done);
  }

  move(from, to) {
    const action = from.pop();
    if (action) {
      to.push(action);
      this.unsaved = true;
      this.replay();
      this.keep();
    }
    return action;
  }

  /** The pairs of rows that have this verdict. */
  pairs(verdict) {
    return [...this.verdicts].filter(([, given]) => given === verdict).map(([key]) => key.split(",").map(Number));
  }

  /** The corrections file, one link to a line. */
  asFile() {
    const lines = (verdict) => this.pairs(verdict).map((pair) => `\n  ${JSON.stringify(pair.map(spotName))}`);
    const header = JSON.stringify(content.header).slice(1, -1);
    return `{${header},\n "joined": [${lines("joined")}],\n "cut": [${lines("cut")}]}\n`;
  }

  /** Up to `count` rows of the track, from `row` on, along `previous` or `next`. */
  follow(row, direction, count) {
    const rows = [];
    for (; row >= 0 && rows.length < count; row = this[direction][row]) rows.push(row);
    return rows;
  }
}

const edits = new Edits();
