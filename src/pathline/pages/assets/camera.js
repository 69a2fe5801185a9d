// From the table's coordinates to a canvas: a parallel projection that can be turned.

const PICK_RADIUS = 14; // CSS pixels

class Camera {
  centre = [0, 0, 0];
  scale = 1;
  /** Spots farther than this from the centre, along the line of sight, are left out. */
  depth = Infinity;

  constructor(canvas) {
    this.canvas = canvas;
    this.turnTo(0, 0);
  }

  /** Spin about z, then tilt. With both at 0, x runs right and y down, as in the movie. */
  turnTo(spin, tilt) {
    const [c, s, ct, st] = [Math.cos(spin), Math.sin(spin), Math.cos(tilt), Math.sin(tilt)];
    Object.assign(this, { spin, tilt });
    this.right = [c, -s, 0];
    this.down = [s * ct, c * ct, -st];
    this.away = [s * st, c * st, ct];
  }

  get isFromTop() {
    return this.spin === 0 && this.tilt === 0;
  }

  /** Match the canvas to its box on the page, and return its cleared context, in CSS pixels. */
  begin() {
    this.measure();
    const ratio = devicePixelRatio;
    const [width, height] = [Math.round(this.width * ratio), Math.round(this.height * ratio)];
    if (this.canvas.width !== width || this.canvas.height !== height) Object.assign(this.canvas, { width, height });
    const context = this.canvas.getContext("2d", { alpha: false });
    context.setTransform(ratio, 0, 0, ratio, 0, 0);
    context.fillStyle = "#090c11";
    context.fillRect(0, 0, this.width + 1, this.height + 1);
    return context;
  }

  measure() {
    [this.width, this.height] = [this.canvas.clientWidth, this.canvas.clientHeight];
  }

  along(axis, x, y, z) {
    return axis[0] * (x - this.centre[0]) + axis[1] * (y - this.centre[1]) + axis[2] * (z - this.centre[2]);
  }

  project([x, y, z]) {
    const [u, v] = [this.along(this.right, x, y, z), this.along(this.down, x, y, z)];
    return [this.width / 2 + this.scale * u, this.height / 2 + this.scale * v];
  }

  // A row's place on the canvas, one number at a time: these run for every link that is drawn.
  u(row) {
    return this.width / 2 + this.scale * this.along(this.right, X[row], Y[row], Z[row]);
  }

  v(row) {
    return this.height / 2 + this.scale * this.along(this.down, X[row], Y[row], Z[row]);
  }

  sees(row) {
    const u = this.u(row);
    const v = this.v(row);
    if (u < 0 || v < 0 || u > this.width || v > this.height) return false;
    return Math.abs(this.along(this.away, X[row], Y[row], Z[row])) <= this.depth;
  }

  /** Move the picture by so many CSS pixels. */
  pan(du, dv) {
    this.centre = this.centre.map((value, k) => value - (du * this.right[k] + dv * this.down[k]) / this.scale);
  }

  /** Zoom about a point of the canvas. */
  zoom(factor, u = this.width / 2, v = this.height / 2) {
    const [du, dv] = [u - this.width / 2, v - this.height / 2];
    this.pan(-du, -dv);
    this.scale *= factor;
    this.pan(du, dv);
  }

  /** Show all the points, with `margin` times the room that they need, and at least `least` of the scene. */
  enclose(points, margin, least) {
    this.measure();
    const middle = (k) => (Math.min(...points.map((p) => p[k])) + Math.max(...points.map((p) => p[k]))) / 2;
    const reach = (axis) => Math.max(least, ...points.map((p) => 2 * margin * Math.abs(this.along(axis, ...p))));
    this.centre = [0, 1, 2].map(middle);
    this.scale = Math.min(this.width / reach(this.right), this.height / reach(this.down)) || 1;
  }

  /** The place that is drawn at a point of the canvas, as far along the line of sight as `beside`. */
  placeAt(u, v, beside) {
    const [du, dv] = this.project(beside).map((drawn, k) => ([u, v][k] - drawn) / this.scale);
    return beside.map((value, k) => value + du * this.right[k] + dv * this.down[k]);
  }

  /** The spot of this time that is drawn nearest to a point of the canvas, and within `reach` or on it; or -1. */
  pick(time, u, v, reach = PICK_RADIUS) {
    let [best, least] = [-1, Infinity];
    for (const row of edits.rowsAt(time)) {
      const away = Math.hypot(this.u(row) - u, this.v(row) - v);
      if (away < least && away < Math.max(reach, this.scale * radiusOf(row)) && this.sees(row)) [best, least] = [row, away];
    }
    return best;
  }
}
