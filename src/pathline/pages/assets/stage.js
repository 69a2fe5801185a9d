// The large view: playing, zooming, panning, turning, and following a track.

const HURRIED_LINKS = 8000; // drawn while the view moves; all are drawn once it rests
const REST_MS = 200;
const FRAME_MS = 66;
const CLICK_SLACK = 4; // CSS pixels that a click may move
const RADIANS_PER_PIXEL = 0.008;
const OBLIQUE = [0.5, 1.1]; // spin and tilt at which 3-D tracks are first seen

class Stage {
  camera = new Camera(byId("stage"));
  time = 0;
  focus = null;
  /** While the view stays on the chosen track: how far its centre is from the track. Otherwise null. */
  offset = null;

  /** `onClick(camera, time, event)` hears of clicks, `onSeek()` of a change of time, and `onTurn()` of a turn. */
  constructor(listeners) {
    Object.assign(this, listeners);
    if (content.solid && !content.size[0]) this.camera.turnTo(...OBLIQUE);
    byId("top").hidden = !content.solid;
    byId("time").max = Math.max(frames.length - 1, 0);
    byId("time").oninput = (event) => this.seek(Number(event.target.value));
    byId("trail").onchange = (event) => {
      event.target.blur(); // so that the arrow keys go back to the links
      this.refresh();
    };
    const canvas = this.camera.canvas;
    canvas.addEventListener("wheel", (event) => this.wheel(event), { passive: false });
    canvas.onpointerdown = (event) => this.drag(event);
    canvas.onclick = (event) => this.dragged || this.onClick(this.camera, this.time, event);
    new ResizeObserver(() => this.refresh()).observe(canvas);
    this.fit();
    this.setTime(0);
  }

  seek(time) {
    this.setTime(time);
    this.onSeek();
  }

  setTime(time) {
    this.time = clamp(time, 0, Math.max(frames.length - 1, 0));
    byId("time").value = this.time;
    byId("frame").value = frames.length ? `frame ${frames[this.time]}` : "no frames";
    this.keepOnTrack();
  }

  /** Stay on the chosen track from now on, or stop that. */
  follow(wanted) {
    this.offset = wanted ? [0, 0, 0] : null;
    byId("follow").setAttribute("aria-pressed", wanted);
    this.keepOnTrack();
  }

  keepOnTrack() {
    if (this.offset && this.focus) {
      this.camera.centre = placeOn(this.focus.track, this.time).map((value, k) => value + this.offset[k]);
    }
    this.refresh();
  }

  /** Do what shifts the view. A track that is followed then stays where it has come to lie. */
  move(shift) {
    const from = this.camera.centre;
    shift();
    this.offset &&= this.offset.map((value, k) => value + this.camera.centre[k] - from[k]);
    this.refresh();
  }

  pan(du, dv) {
    this.move(() => this.camera.pan(du, dv));
  }

  play(wanted = !this.timer) {
    clearInterval(this.timer);
    const advance = () => {
      pictureAt((this.time + 2) % frames.length);
      this.seek((this.time + 1) % frames.length);
    };
    this.timer = wanted && frames.length ? setInterval(advance, FRAME_MS) : null;
    byId("play").textContent = this.timer ? "Pause" : "Play";
  }

  fit() {
    const [width, height] = content.size;
    const box = width ? [[-0.5, width - 0.5], [-0.5, height - 0.5], bounds[2]] : bounds;
    this.camera.enclose(cornersOf(box), 1.05, spacing);
    this.fittedScale = this.camera.scale;
    this.follow(false);
  }

  lookFromTop() {
    this.camera.turnTo(0, 0);
    this.fit();
  }

  /** Go to a link, and leave room around it. */
  visit(before, after) {
    this.play(false);
    const room = Math.max(10 * spacing, 8 * radiusOf(before));
    if (this.offset) this.offset = [0, 0, 0];
    else this.camera.enclose([before, after].map(pointOf), 3, Math.min(room, this.camera.height / this.fittedScale));
    if (this.camera.isFromTop) this.stayInScene();
    this.setTime(timeOf[after]);
  }

  /** Near an edge, show more of the scene rather than the void beside it. */
  stayInScene() {
    const { centre, width, height, scale } = this.camera;
    [width, height].forEach((side, axis) => {
      const [low, high] = bounds[axis];
      const inset = Math.min((0.45 * side) / scale, (high - low) / 2);
      if (centre[axis] >= low && centre[axis] <= high) centre[axis] = clamp(centre[axis], low + inset, high - inset);
    });
  }

  zoom(factor, u, v) {
    const scale = clamp(this.camera.scale * factor, this.fittedScale / 1e3, this.fittedScale * 1e6);
    this.move(() => this.camera.zoom(scale / this.camera.scale, u, v));
  }

  wheel(event) {
    event.preventDefault();
    const pixels = clamp(event.deltaY * (event.deltaMode ? 30 : 1), -200, 200); // some wheels count in lines
    this.zoom(Math.exp(-pixels / 400), event.offsetX, event.offsetY);
  }

  drag(start) {
    const { camera } = this;
    let [last, travelled] = [start, 0];
    this.dragged = false;
    camera.canvas.setPointerCapture(start.pointerId);
    camera.canvas.onpointermove = (event) => {
      const [du, dv] = [event.clientX - last.clientX, event.clientY - last.clientY];
      [last, travelled] = [event, travelled + Math.hypot(du, dv)];
      if (travelled <= CLICK_SLACK) return;
      this.dragged = true;
      if (!content.solid || event.shiftKey) this.pan(du, dv);
      else camera.turnTo(camera.spin - du * RADIANS_PER_PIXEL, camera.tilt - dv * RADIANS_PER_PIXEL);
      this.refresh();
    };
    camera.canvas.onpointerup = camera.canvas.onpointercancel = () => {
      camera.canvas.onpointermove = null;
      if (this.dragged) this.onTurn();
    };
  }

  /** Draw quickly at the next chance, and fully once nothing has changed for a moment. */
  refresh = () => {
    this.request ??= requestAnimationFrame(() => {
      this.request = null;
      this.draw(HURRIED_LINKS);
    });
    clearTimeout(this.rest);
    this.rest = setTimeout(() => this.draw(Infinity), REST_MS);
  };

  draw(budget) {
    const { camera, time } = this;
    const context = camera.begin();
    if (!frames.length) return;
    const trail = Number(byId("trail").value);
    drawPicture(context, camera, time, this.refresh);
    if (content.solid) drawBox(context, camera);
    context.globalAlpha = 0.6;
    drawTrails(context, camera, time - trail + 1, trail === Infinity ? frames.length - 1 : time, budget);
    context.globalAlpha = 1;
    drawSpots(context, camera, time, budget);
    if (!this.focus) return;
    drawTrack(context, camera, time, this.focus.track);
    drawFocus(context, camera, time, this.focus);
  }
}
