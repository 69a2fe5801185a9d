// The list of links, from the least sure up. Only the lines in view exist.

const LINE_HEIGHT = 30; // as in the style sheet

class Queue {
  place = -1;
  box = byId("queue");

  constructor(onChoose) {
    this.onChoose = onChoose;
    byId("queue-title").textContent = `${counted(queue.length, "link")}, least sure first`;
    byId("queue-rows").style.height = `${queue.length * LINE_HEIGHT}px`;
    this.box.onscroll = () => this.draw();
    new ResizeObserver(() => this.draw()).observe(this.box);
  }

  linkAt(place) {
    return [queue[place].before, queue[place].after];
  }

  /** The first place from `start` on that has no verdict yet, or -1. */
  firstOpen(start) {
    for (let place = start; place < queue.length; place++) if (!edits.verdictOn(...this.linkAt(place))) return place;
    return -1;
  }

  mark(place) {
    this.place = place;
    const top = place * LINE_HEIGHT;
    this.box.scrollTop = clamp(this.box.scrollTop, top + 3 * LINE_HEIGHT - this.box.clientHeight, top - LINE_HEIGHT);
  }

  draw() {
    const first = Math.floor(this.box.scrollTop / LINE_HEIGHT);
    const count = clamp(Math.ceil(this.box.clientHeight / LINE_HEIGHT) + 1, 0, queue.length - first);
    byId("queue-rows").replaceChildren(...Array.from({ length: count }, (_, k) => this.line(first + k)));
  }

  line(place) {
    const { before, after, chance, kind } = queue[place];
    const verdict = edits.verdictOn(before, after);
    const bar = element("span", "bar");
    bar.style.setProperty("--share", `${100 * chance}%`);
    const line = element(
      "div",
      "",
      element("span", "", percent(chance)),
      bar,
      element("span", "", `${frameOf[before]} → ${frameOf[after]} ${EVENTS[kind] ?? ""}`),
      element("span", verdict ?? "", verdict === kind ? "accepted" : (verdict ?? "")),
    );
    line.setAttribute("role", "option");
    line.setAttribute("aria-selected", place === this.place);
    line.onclick = (event) => isRepeat(event) || this.onChoose(place);
    line.style.top = `${place * LINE_HEIGHT}px`;
    return line;
  }
}
