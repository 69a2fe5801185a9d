// The operator's work: a list of actions, and the tracks that result from replaying it.
// assignment/edits.py makes the same tracks from the saved file.

class Edits {
  storageKey = `pathline-review-${content.fingerprint}`;
  /**
   * Each is {verdict, place in the queue} and more. "joined", "cut", "divided" and "merged" have before, after,
   * siblings, and perhaps another link, `exchanged`. "added" has frame, point, and the rows before and after it,
   * or -1. "deleted" and "track deleted" have a row as `before`, and "loaded" has a file.
   */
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
    for (const values of [frameOf, timeOf, X, Y, Z]) values.length = rowCount;
    this.previous = Array.from(givenPrevious);
    this.next = Array.from(givenNext);
    this.branches = new Map(givenBranches);
    this.verdicts = new Map();
    [this.added, this.gone, this.deleted, this.deletedTracks] = [new Set(), new Set(), [], []];
    this.carried = Object.fromEntries(Object.keys(VERSIONS).map((kind) => [kind, []]));
    takeUp(this, content.corrections);
    for (const action of this.done) this.perform(action);
    this.index();
  }

  perform({ verdict, before, after, siblings = [], exchanged, frame, point, file }) {
    if (verdict === "loaded") takeUp(this, file);
    else if (verdict === "cut") this.cut(before, after);
    else if (verdict === "deleted") this.deleteSpot(before);
    else if (verdict === "track deleted") this.deleteRows(this.trackOf(before));
    else if (verdict === "added") {
      const row = this.create(frame, point);
      for (const pair of [[before, row], [row, after]]) if (!pair.includes(-1)) this.make("joined", [pair]);
    } else this.make(verdict, [[before, after], ...siblings]);
    if (exchanged) this.make("joined", [exchanged]);
  }

  /** List the rows that remain in order of time, and find the first row of each one's track. */
  index() {
    [this.rows, this.firstAt, this.head] = [new Int32Array(timeOf.length - this.gone.size), [0], [...this.previous]];
    let count = 0;
    for (let time = 0; time < frames.length; time++) {
      for (const row of allRowsAt(time)) {
        this.head[row] = this.previous[row] < 0 ? row : this.head[this.previous[row]];
        if (!this.gone.has(row)) this.rows[count++] = row;
      }
      this.firstAt.push(count);
    }
  }

  /** The rows that remain, from one time to another. */
  rowsAt(from, to = from) {
    return this.rows.subarray(...[from, to + 1].map((time) => this.firstAt[clamp(time, 0, frames.length)]));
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

  create(frame, point) {
    const row = timeOf.length;
    [X[row], Y[row], Z[row], frameOf[row], timeOf[row]] = [...point, frame, timeAt(frame)];
    this.previous[row] = this.next[row] = -1;
    this.added.add(row);
    return row;
  }

  /** Cut a row loose, and take it away. One that was added on this page leaves no trace in the file. */
  remove(row) {
    for (const edge of this.edgesAt(row, row)) this.cut(...edge);
    this.added.delete(row);
    this.gone.add(row);
  }

  /** Its track goes on across the gap, into a division or a merge too. */
  deleteSpot(row) {
    const [ins, outs] = [this.edgesAt(-1, row), this.edgesAt(row, -1)];
    const kinds = [ins[0], outs[0]].map((edge) => edge && this.kindOf(...edge));
    const event = [...ins, ...outs].flatMap((edge) => this.siblingsOf(...edge)).filter((edge) => !edge.includes(row));
    const bridges = ins.flatMap(([before]) => outs.map(([, after]) => [before, after]));
    this.remove(row);
    if (row < rowCount) this.deleted.push(row);
    if (!bridges.length || !kinds.includes("joined")) return;
    const edges = [...bridges, ...event];
    this.make(edges.length > 1 ? kinds.find((kind) => kind !== "joined") : "joined", edges);
  }

  deleteRows(rows) {
    const inside = new Set(rows);
    for (const row of rows.filter((row) => inside.has(this.next[row]))) {
      this.verdicts.delete(keyOf(row, this.next[row]));
      this.disconnect(row, this.next[row]);
    }
    for (const row of rows) this.remove(row);
    if (rows.some((row) => row < rowCount)) this.deletedTracks.push(rows.filter((row) => row < rowCount));
  }

  verdictOn(before, after) {
    if (this.gone.has(before) || this.gone.has(after)) return "deleted";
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
    const all = [...this.verdicts].filter(([, given]) => given === verdict).map(([key]) => key.split(",").map(Number));
    return all.filter((pair) => !pair.some((row) => row >= rowCount && this.gone.has(row)));
  }

  trackOf(row) {
    return [...this.follow(row, "previous", Infinity).reverse(), ...this.follow(this.next[row], "next", Infinity)];
  }

  /** Up to `count` rows of the track, from `row` on, along `previous` or `next`. */
  follow(row, direction, count) {
    const rows = [];
    for (; row >= 0 && rows.length < count; row = this[direction][row]) rows.push(row);
    return rows;
  }
}

const edits = new Edits();
