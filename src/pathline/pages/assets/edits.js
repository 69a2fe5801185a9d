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
  /** Each is {verdict: "joined", "cut", "divided" or "merged", before, after, siblings, place in the queue}. */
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
    this.branches = new Map(givenBranches);
    this.verdicts = new Map();
    const { cut, joined, divided = [], merged = [] } = content.corrections;
    for (const [before, after] of cut) this.cut(before, after);
    for (const pair of joined) this.make("joined", [pair]);
    for (const [mother] of divided) this.make("divided", divided.filter((pair) => pair[0] === mother));
    for (const [, whole] of merged) this.make("merged", merged.filter((pair) => pair[1] === whole));
    for (const { verdict, before, after, siblings = [] } of this.done) {
      if (verdict === "cut") this.cut(before, after);
      else this.make(verdict, [[before, after], ...siblings]);
    }
    /** The first row of each row's track. */
    const head = (this.head = this.previous.slice());
    for (let row = 0; row < rowCount; row++) head[row] = head[row] < 0 ? row : head[head[row]];
  }

  /** "joined", "divided" or "merged", if the two rows are connected now. */
  kindOf(before, after) {
    return after >= 0 && this.next[before] === after ? "joined" : this.branches.get(keyOf(before, after))?.kind;
  }

  /** The edges of any kind that leave `before` or reach `after`, as pairs of rows. */
  edgesAt(before, after) {
    const links = [[before, this.next[before]], [this.previous[after], after]].filter(([p, q]) => p >= 0 && q >= 0);
    const branches = [...this.branches.values()].filter((edge) => edge.before === before || edge.after === after);
    return [...links, ...branches.map((edge) => [edge.before, edge.after])];
  }

  /** The other edges of this edge's division or merge. */
  siblingsOf(before, after) {
    const kind = this.kindOf(before, after);
    const all = kind === "divided" ? this.edgesAt(before, -1) : kind === "merged" ? this.edgesAt(-1, after) : [];
    return all.filter(([p, q]) => (p !== before || q !== after) && this.kindOf(p, q) === kind);
  }

  connect(kind, before, after) {
    if (kind !== "joined") return this.branches.set(keyOf(before, after), { before, after, kind });
    this.next[before] = after;
    this.previous[after] = before;
  }

  disconnect(before, after) {
    this.branches.delete(keyOf(before, after));
    if (this.next[before] === after) this.next[before] = this.previous[after] = -1;
  }

  /** A mother that is left with one daughter simply goes on as that one; likewise for a merge. */
  cut(before, after) {
    const siblings = this.siblingsOf(before, after);
    this.verdicts.set(keyOf(before, after), "cut");
    this.disconnect(before, after);
    if (siblings.length !== 1) return;
    const [p, q] = siblings[0];
    if (this.edgesAt(p, q).length > 1) return;
    this.disconnect(p, q);
    this.connect("joined", p, q);
    if (this.verdictOn(p, q)) this.verdicts.set(keyOf(p, q), "joined");
  }

  /** A link, a division or a merge cuts whatever stood in its way, so the corrections never contradict each other. */
  make(kind, pairs) {
    for (const pair of pairs) this.disconnect(...pair);
    for (const pair of pairs) for (const other of this.edgesAt(...pair)) this.cut(...other);
    for (const pair of pairs) {
      this.connect(kind, ...pair);
      this.verdicts.set(keyOf(...pair), kind);
    }
  }

  verdictOn(before, after) {
    return this.verdicts.get(keyOf(before, after));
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

  /** The corrections file, one link to a line. Version 2 is for divisions and merges. */
  asFile() {
    const lines = (verdict) => this.pairs(verdict).map((pair) => `\n  ${JSON.stringify(pair.map(spotName))}`);
    const events = Object.keys(EVENTS).filter((verdict) => this.pairs(verdict).length);
    const lists = ["joined", "cut", ...events].map((verdict) => `\n "${verdict}": [${lines(verdict)}]`);
    return `{"format":"${content.format}","version":${events.length ? 2 : 1},${lists}}\n`;
  }

  /** Up to `count` rows of the track, from `row` on, along `previous` or `next`. */
  follow(row, direction, count) {
    const rows = [];
    for (; row >= 0 && rows.length < count; row = this[direction][row]) rows.push(row);
    return rows;
  }
}

const edits = new Edits();
