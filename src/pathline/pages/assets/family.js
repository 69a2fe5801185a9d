// The lineage of the chosen link, as a tree: time runs to the right, and each track has a lane.

const MOST_RELATIVES = 120; // tracks, the nearest relatives first
const TREE_MARGIN = 8;

class Family {
  camera = new Camera(byId("family")); // for its canvas alone
  forks = [];

  /** `onFork(before, after)` hears of a click near a division or a merge. */
  constructor(onFork) {
    this.camera.canvas.onclick = ({ offsetX, offsetY }) => {
      const away = ({ u, v }) => Math.hypot(u - offsetX, v - offsetY);
      const fork = this.forks.toSorted((p, q) => away(p) - away(q))[0];
      if (fork) onFork(fork.before, fork.after);
    };
  }

  /** For each track that branches, named by its first row, the edges at its two ends. */
  edgesByTrack() {
    const found = new Map();
    for (const edge of edits.branches.values()) {
      for (const row of [edge.before, edge.after]) {
        found.set(edits.head[row], [...(found.get(edits.head[row]) ?? []), edge]);
      }
    }
    return found;
  }

  /** The lane of each relative: the tips in turn, and a track that branches midway between its branches. */
  lanesAround(track, edges) {
    const ends = (of) => edges.get(of).flatMap((edge) => [edits.head[edge.before], edits.head[edge.after]]);
    const waiting = new Set([track]);
    for (const relative of waiting) if (waiting.size < MOST_RELATIVES) ends(relative).forEach((t) => waiting.add(t));
    const divides = [...waiting].some((of) => edges.get(of).some((edge) => edge.kind === "divided"));
    const lanes = new Map();
    let tips = 0;
    const place = (of) => {
      const branches = ends(of).filter((other) => other !== of && waiting.delete(other)).map(place);
      lanes.set(of, branches.length ? (branches[0] + branches.at(-1)) / 2 : tips++);
      return lanes.get(of);
    };
    const root = (divides ? Math.min : Math.max)(...waiting);
    waiting.delete(root);
    place(root);
    return { lanes, tips };
  }

  show(focus) {
    const edges = this.edgesByTrack();
    const track = [focus?.before, focus?.after].map((row) => edits.head[row]).find((of) => edges.has(of));
    this.camera.canvas.hidden = track === undefined;
    if (track === undefined) return;
    const { lanes, tips } = this.lanesAround(track, edges);
    const context = this.camera.begin();
    const [width, height] = [this.camera.width - 2 * TREE_MARGIN, this.camera.height - 2 * TREE_MARGIN];
    const u = (row) => TREE_MARGIN + (width * timeOf[row]) / (frames.length - 1);
    const v = (row) => TREE_MARGIN + (height * (lanes.get(edits.head[row]) + 0.5)) / tips;
    const line = (from, to, strokeStyle, lineWidth) => {
      context.beginPath();
      for (const row of [from, to]) context.lineTo(u(row), v(row));
      Object.assign(context, { strokeStyle, lineWidth, lineCap: "round" }).stroke();
    };
    for (const of of lanes.keys()) {
      line(of, edits.follow(of, "next", Infinity).at(-1), TRACK_COLOURS[of % TRACK_COLOURS.length], 2);
    }
    const drawn = ({ before, after }) => lanes.has(edits.head[before]) && lanes.has(edits.head[after]);
    this.forks = [...edits.branches.values()].filter(drawn).map(({ before, after }) => {
      line(before, after, COLOURS[edits.verdictOn(before, after)] ?? "#fff", 1);
      return { before, after, u: (u(before) + u(after)) / 2, v: (v(before) + v(after)) / 2 };
    });
    if (drawn(focus)) line(focus.before, focus.after, COLOURS.later, 4);
  }
}
