// The corrections file, which formats/corrections.py reads: taking one up, and writing one.

const PAIR_LISTS = ["joined", "cut", "divided", "merged"];
const VERSIONS = { joined: 1, cut: 1, divided: 2, merged: 2, added: 3, deleted: 3, deleted_tracks: 3, neighbours: 3 };
const NEIGHBOURS = 2; // named beside each added or deleted object, so that none is mistaken for it
const ROUNDING = 1e-4 * Math.max(...bounds.map(([low, high]) => high - low)); // as by a spreadsheet

/** Every row of this time, deleted or not. */
function* allRowsAt(time) {
  for (let row = firstRowAt[time]; row < firstRowAt[time + 1]; row++) yield row;
  for (let row = rowCount; row < timeOf.length; row++) if (timeOf[row] === time) yield row;
}

/** A spot is its frame and position; "#2" after that is the second row at that very place. */
function spotName(row) {
  const twin = [...allRowsAt(timeOf[row])].filter((other) => !distance(pointOf(other), pointOf(row))).indexOf(row) + 1;
  return [frameOf[row], ...position.map((axis) => axis[row]), ...(twin > 1 && row < rowCount ? [`#${twin}`] : [])];
}

const pointNamed = ([, x, y, z]) => [x, y, position.length > 2 ? z : 0];

/** The one among these rows that has this name, or -1. */
function namedAmong(rows, name) {
  const away = (row) => distance(pointOf(row), pointNamed(name));
  const near = rows.filter((row) => frameOf[row] === name[0] && away(row) <= ROUNDING);
  const twin = typeof name.at(-1) === "string" ? Number(name.at(-1).slice(1)) : 1;
  return near.sort((p, q) => away(p) - away(q))[twin - 1] ?? -1;
}

/** The table's own rows by name. A file is taken up again after every action, so they are sought only once. */
const givenRows = new Map();

function rowNamed(name) {
  const range = (start, stop) => Array.from({ length: stop - start }, (_, k) => start + k);
  const key = String(name);
  if (!givenRows.has(key)) {
    const time = timeAt(name[0]);
    givenRows.set(key, namedAmong(range(firstRowAt[time], firstRowAt[time + 1]), name));
  }
  return givenRows.get(key) >= 0 ? givenRows.get(key) : namedAmong(range(rowCount, timeOf.length), name);
}

/** The file in this text. It throws an error, for the operator to read, if the page cannot use it. */
function parsedFile(text) {
  let file;
  try {
    file = JSON.parse(text);
  } catch {
    throw new Error("is not JSON, or is cut short");
  }
  if (file?.format !== content.format) throw new Error("is not a corrections file");
  if (!(file.version <= VERSIONS.added)) throw new Error("is from a later pathline");
  const isSpot = (spot) =>
    Array.isArray(spot) && spot.filter((part) => !/^#\d+$/.test(part)).filter(Number.isFinite).length === 1 + position.length;
  const listOf = (isItem) => (list) => Array.isArray(list) && list.every(isItem);
  const isPair = (pair) => listOf(isSpot)(pair) && pair.length === 2 && pair[0][0] !== pair[1][0];
  const isItemOf = (kind) => (PAIR_LISTS.includes(kind) ? isPair : kind === "deleted_tracks" ? listOf(isSpot) : isSpot);
  if (!Object.keys(VERSIONS).every((kind) => listOf(isItemOf(kind))(file[kind] ?? []))) {
    throw new Error("is damaged, or is for tracks with other axes");
  }
  const elsewhere = new Set([file.added, file.deleted, file.deleted_tracks?.flat()].flat().map(String));
  const named = PAIR_LISTS.flatMap((kind) => file[kind] ?? []).flat().concat(file.neighbours ?? []);
  const expected = named.filter((spot) => !elsewhere.has(String(spot)));
  const missing = expected.filter((spot) => rowNamed(spot) < 0).length;
  const cure = "Give it to pathline review --corrections, which knows spots that have moved";
  if (missing > expected.length / 2) throw new Error(`names spots that are not on this page. ${cure}`);
  return { file, note: missing ? `Some of its spots are not on this page; their corrections are kept unseen. ${cure}.` : "" };
}

/** Make a file's corrections. Those whose spots are not on the page are carried along, to be saved again. */
function takeUp(edits, file) {
  const listed = (kind) => file[kind] ?? [];
  for (const name of listed("added")) {
    const row = rowNamed(name);
    if (row < 0) edits.create(name[0], pointNamed(name));
    else if (!edits.gone.has(row)) edits.added.add(row);
  }
  const pairs = {};
  for (const kind of PAIR_LISTS) {
    pairs[kind] = [];
    for (const names of listed(kind).map((pair) => pair.toSorted((p, q) => p[0] - q[0]))) {
      const rows = names.map(rowNamed);
      if (rows.includes(-1)) edits.carried[kind].push(names);
      else if (kind === "cut" || !rows.some((row) => edits.gone.has(row))) pairs[kind].push(rows);
    }
  }
  for (const pair of pairs.cut) edits.cut(...pair);
  for (const pair of pairs.joined) edits.make("joined", [pair]);
  for (const [kind, end] of [["divided", 0], ["merged", 1]]) {
    for (const shared of new Set(pairs[kind].map((pair) => pair[end]))) {
      const event = pairs[kind].filter((pair) => pair[end] === shared);
      edits.make(event.length > 1 ? kind : "joined", event);
    }
  }
  for (const name of listed("deleted")) {
    const row = rowNamed(name);
    if (row < 0) edits.carried.deleted.push(name);
    else if (!edits.gone.has(row)) edits.deleteSpot(row);
  }
  for (const names of listed("deleted_tracks")) {
    const rows = names.map(rowNamed);
    edits.deleteRows(rows.filter((row) => row >= 0 && !edits.gone.has(row)));
    if (rows.includes(-1)) edits.carried.deleted_tracks.push(names.filter((_, k) => rows[k] < 0));
  }
}

/** The objects that stay, nearest to a named place or long enough to reach it. */
function neighboursOf(edits, name) {
  const rows = edits.rowsAt(timeAt(name[0])).filter((row) => frameOf[row] === name[0] && !edits.added.has(row));
  const away = (row) => distance(pointOf(row), pointNamed(name));
  return [...rows.sort((p, q) => away(p) - away(q)).filter((row, k) => k < NEIGHBOURS || away(row) < 2 * radiusOf(row))];
}

/** The file's text, with one entry to a line. */
function fileOf(edits) {
  const made = PAIR_LISTS.filter((kind) => kind !== "cut").flatMap((kind) => edits.pairs(kind));
  const taken = [0, 1].map((end) => new Set(made.map((pair) => pair[end])));
  const isOverruled = (names) => names.some((name, end) => taken[end].has(rowNamed(name)));
  const lists = {};
  for (const kind of PAIR_LISTS) {
    const carried = edits.carried[kind].filter((names) => kind === "cut" || !isOverruled(names));
    lists[kind] = [...edits.pairs(kind).map((pair) => pair.map(spotName)), ...carried];
  }
  lists.added = [...edits.added].map(spotName);
  lists.deleted = [...edits.deleted.map(spotName), ...edits.carried.deleted];
  lists.deleted_tracks = [...edits.deletedTracks.map((rows) => rows.map(spotName)), ...edits.carried.deleted_tracks];
  const changed = [...lists.added, ...lists.deleted, ...lists.deleted_tracks.flat()];
  lists.neighbours = [...new Set(changed.flatMap((name) => neighboursOf(edits, name)))].map(spotName);
  const kinds = Object.keys(VERSIONS).filter((kind) => VERSIONS[kind] === 1 || lists[kind].length);
  const lines = (kind) => [...new Set(lists[kind].map((entry) => `\n  ${JSON.stringify(entry)}`))];
  const version = Math.max(...kinds.map((kind) => VERSIONS[kind]));
  return `{"format":"${content.format}","version":${version},${kinds.map((kind) => `\n "${kind}": [${lines(kind)}]`)}}\n`;
}
