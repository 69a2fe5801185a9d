// The large view: playing, zooming, panning and turning.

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

  /** `onPick(row, withShift)` hears of clicks on spots. */
  constructor(onPick) {
    this.onPick = onPick;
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
    new ResizeObserver(() => this.refresh()).observe(canvas);
    this.fit();
    this.seek(0);
  }

  seek(time) {
    this.time = clamp(time, 0, frames.length - 1);
    byId("time").value = this.time;
    byId("frame").value = frames.length ? `frame ${frames[this.time]}` : "no frames";
    this.refresh();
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
    this.refresh();
  }

  lookFromTop() {
    this.camera.turnTo(0, 0);
    this.fit();
  }

  /** Go to a link, and leave room around it. */
  visit(before, after) {
    this.play(false);
    this.camera.enclose([before, after].map(pointOf), 3, Math.min(10 * spacing, this.camera.height / this.fittedScale));
    if (this.camera.isFromTop) this.stayInScene();
    this.seek(timeOf[after]);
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
    this.camera.zoom(scale / this.camera.scale, u, v);
    this.refresh();
  }

  wheel(event) {
    event.preventDefault();
    const pixels = clamp(event.deltaY * (event.deltaMode ? 30 : 1), -200, 200); // some wheels count in lines
    this.zoom(Math.exp(-pixels / 400), event.offsetX, event.offsetY);
  }

  drag(start) {
    const { camera } = this;
    let [last, travelled] = [start, 0];
    camera.canvas.setPointerCapture(start.pointerId);
    camera.canvas.onpointermove = (event) => {
      const [du, dv] = [event.clientX - last.clientX, event.clientY - last.clientY];
      [last, travelled] = [event, travelled + Math.hypot(du, dv)];
      if (travelled <= CLICK_SLACK) return;
      if (!content.solid || event.shiftKey) camera.pan(du, dv);
      else camera.turnTo(camera.spin - du * RADIANS_PER_PIXEL, camera.tilt - dv * RADIANS_PER_PIXEL);
      this.refresh();
    };
    camera.canvas.onpointerup = camera.canvas.onpointercancel = (event) => {
      camera.canvas.onpointermove = null;
      const clicked = event.type === "pointerup" && travelled <= CLICK_SLACK;
      this.onPick(clicked ? camera.pick(this.time, event.offsetX, event.offsetY) : -1, event.shiftKey);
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
    if (this.focus) drawFocus(context, camera, time, this.focus);
  }
}
