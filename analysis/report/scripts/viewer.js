// The slice viewer: choose a seed, and see what its noise is correlated with.
const MOST_PEAKS = 16;
const MOST_OTHER_SLICES = 11;

class Viewer {
  constructor(data) {
    this.data = data;
    this.rows = new InducedRows(data.viewer);
    this.shape = this.rows.shape;
    this.part = (name) => document.getElementById(`viewer-${name}`);
    this.inputs = ["k", "j", "i"].map((name) => this.part(name));
    this.main = this.chart(this.part("canvas"), () => this.slice, { width: 600, title: " " });
    this.part("canvas").addEventListener("keydown", (event) => {
      const step = { PageUp: 1, PageDown: -1 }[event.key];
      if (!step) return;
      event.preventDefault();
      this.choose([this.seed[0] + step, ...this.seed.slice(1)]);
    });
    for (const input of this.inputs) {
      input.addEventListener("change", () => this.choose(this.inputs.map((each) => Number(each.value))));
    }
    this.part("slice")?.addEventListener("input", (event) => this.show(Number(event.target.value)));
    this.part("range").addEventListener("change", () => this.choose(this.seed, this.slice));
    this.choose(data.viewer.start);
    if (this.peaks.some((peak) => Math.abs(peak.value) > this.scale.high)) {
      this.part("range").value = 1;
      this.choose(this.seed);
    }
  }

  chart(canvas, slice, options) {
    const chart = new SliceChart(canvas, this.shape, this.data.geometry, options);
    chart.onChoose(
      () => this.seed.slice(1),
      (cell) => {
        this.pointed = [slice(), ...cell];
        this.choose(this.pointed);
      },
      (cell) => this.choose([this.seed[0], ...cell]),
    );
    chart.onPoint((cell) => {
      this.pointed = cell && [slice(), ...cell];
      this.isOnMain = chart === this.main;
      this.readOut();
    });
    return chart;
  }

  readOut() {
    let text = "";
    if (this.pointed) {
      const value = this.values?.[this.rows.flat(this.pointed)] ?? NaN;
      const shown = this.rows.inObject(this.pointed) ? signedText(value) : "outside the object";
      text = `Voxel ${this.place(this.pointed)}: ${shown}`;
    }
    this.part("pointer").textContent = text;
  }

  indices(voxel) {
    return [...voxel].reverse();
  }

  millimetres(voxel) {
    const point = [...this.indices(voxel), 1];
    const along = (row) => Math.round(row.reduce((sum, each, at) => sum + each * point[at], 0));
    return this.data.geometry.affine?.slice(0, 3).map(along).join(", ").replaceAll("-", "−");
  }

  place(voxel) {
    const position = this.millimetres(voxel);
    return this.indices(voxel).join(", ") + (position ? ` (${position} mm)` : "");
  }

  choose(voxel, shownSlice = null) {
    this.seed = voxel.map((at, axis) => Math.max(0, Math.min(this.shape[axis] - 1, Math.round(at) || 0)));
    this.inputs.forEach((input, axis) => (input.value = this.seed[axis]));
    this.values = this.rows.inObject(this.seed) ? this.rows.row(this.seed) : null;
    this.peaks = this.values ? this.findPeaks() : [];
    const limit = Number(this.part("range").value);
    const style = { colours: "RdBu_r", limits: [-limit, limit], label: "induced correlation with the seed" };
    this.scale = colourScale(this.data.colours, style);
    const verdict = !this.values
      ? "is outside the object. Choose a voxel inside it."
      : this.peaks.length
        ? "is correlated with these distant voxels:"
        : `has no peak above ${this.data.viewer.leastPeak.toFixed(2)} elsewhere in the object.`;
    this.part("seed").textContent = `The seed ${this.place(this.seed)} ${verdict}`;
    this.listPeaks();
    this.showOtherSlices();
    this.show(shownSlice ?? this.seed[0]);
  }

  // Local maxima away from the seed, strongest first.
  findPeaks() {
    const { leastPeak, distance, together } = this.data.viewer;
    const [, rows, columns] = this.shape;
    const reach = Math.max(1, Math.ceil(distance / 2));
    // Smoothing joins adjacent slices, unless those were excited together.
    const sameBlob = ([s, y, x], [t, v, u], depth, width) =>
      (s === t || (Math.abs(s - t) <= depth && together[s] !== together[t])) &&
      Math.max(Math.abs(y - v), Math.abs(x - u)) <= width;
    const candidates = [];
    this.values.forEach((value, at) => {
      const voxel = () => [Math.floor(at / columns / rows), Math.floor(at / columns) % rows, at % columns];
      if (Math.abs(value) >= leastPeak) candidates.push({ voxel: voxel(), value });
    });
    candidates.sort((a, b) => Math.abs(b.value) - Math.abs(a.value));
    const peaks = [{ voxel: this.seed }];
    for (const each of candidates) {
      if (peaks.length > MOST_PEAKS) break;
      const isNew = !peaks.some((peak) => sameBlob(each.voxel, peak.voxel, 1, reach));
      if (isNew && !this.hasStrongerNeighbour(each, sameBlob)) peaks.push(each);
    }
    return peaks.slice(1);
  }

  hasStrongerNeighbour({ voxel, value }, sameBlob) {
    for (let step = 0; step < 27; step++) {
      const other = voxel.map((at, axis) => at + (Math.floor(step / 3 ** axis) % 3) - 1);
      const inside = other.every((at, axis) => at >= 0 && at < this.shape[axis]);
      const stronger = inside && Math.abs(this.values[this.rows.flat(other)]) > Math.abs(value);
      if (stronger && sameBlob(voxel, other, 1, 1)) return true;
    }
    return false;
  }

  listPeaks() {
    const table = this.part("peaks");
    table.hidden = !this.peaks.length;
    table.tBodies[0].replaceChildren();
    for (const { voxel, value } of this.peaks) {
      const row = table.tBodies[0].insertRow();
      for (const text of [this.indices(voxel).join(", "), this.millimetres(voxel), signedText(value)]) {
        if (text) row.insertCell().textContent = text;
      }
      row.lastChild.className = "number";
    }
  }

  showOtherSlices() {
    const others = new Set(this.peaks.map((peak) => peak.voxel[0]));
    others.delete(this.seed[0]);
    const shown = [...others].slice(0, MOST_OTHER_SLICES).sort((a, b) => a - b);
    const canvases = shown.map((slice) => {
      const canvas = Object.assign(document.createElement("canvas"), { role: "img" });
      canvas.ariaLabel = `Induced correlations in slice ${slice}`;
      this.draw(this.chart(canvas, () => slice, { width: 272, title: `slice ${slice}`, bar: false }), slice);
      return canvas;
    });
    this.part("others").replaceChildren(...canvases);
  }

  show(slice) {
    this.slice = slice;
    if (this.part("slice")) this.part("slice").value = slice;
    this.main.title = `slice ${slice}${slice === this.seed[0] ? "" : ` (the seed is in slice ${this.seed[0]})`}`;
    this.draw(this.main, slice, this.scale);
    if (this.pointed && this.isOnMain) this.pointed = [slice, ...this.pointed.slice(1)];
    this.readOut();
  }

  draw(chart, slice, bar = null) {
    const { values: mean, limits: [, brightest] } = this.data.maps.mean;
    chart.draw((y, x) => {
      const at = this.rows.flat([slice, y, x]);
      const light = Math.min(1, mean.at(at) / brightest);
      if (this.rows.place[at] < 0) return [0, 0, 0].fill(50 + 150 * light);
      // The anatomy shades the object, and fades where there is a correlation to show.
      const value = this.values?.[at] ?? 0;
      const shade = 1 - 0.5 * (1 - light) * Math.max(0, 1 - (5 * Math.abs(value)) / this.scale.high);
      return this.scale.colour(value).map((each) => each * shade);
    }, bar);
    if (slice === this.seed[0]) chart.ring(this.seed[1], this.seed[2], 11);
    for (const { voxel: [at, y, x], value } of this.peaks) {
      if (at !== slice) continue;
      chart.ring(y, x, 6, this.scale.colour(value));
      const [across, down] = chart.point(x + 0.5, y + 0.5);
      chart.tag(signedText(value), across + (x < 0.7 * this.shape[2] ? 36 : -36), down);
    }
  }
}
