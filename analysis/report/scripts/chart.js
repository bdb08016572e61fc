// A grid of cells on a canvas, with labelled axes and a colour bar.
const INK = "#1c2530";
const EMPTY = [154, 154, 154];
// Sharp on dense screens and on paper.
const PIXELS_PER_POINT = 2;

function roundTicks(low, high, count, least = 0) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(least, [1, 2, 5, 10].find((each) => each * power >= rough * 0.99) * power);
  const ticks = [];
  for (let at = Math.ceil(low / step - 1e-9); at * step <= high + step * 1e-9; at++) {
    ticks.push(Number((at * step).toPrecision(6)));
  }
  return ticks;
}

function numberText(value, digits = 3) {
  if (Number.isNaN(value)) return "n/a";
  const size = Math.abs(value);
  const rounded = Number(value.toPrecision(digits));
  return (size && (size < 1e-3 || size >= 1e5) ? rounded.toExponential() : `${rounded}`).replace("-", "−");
}

function signedText(value, decimals = 2) {
  if (Number.isNaN(value)) return "n/a";
  const size = Math.abs(value).toFixed(decimals);
  return (Number(size) === 0 ? "" : value < 0 ? "−" : "+") + size;
}

function indexAxis(label, cells, first = 0) {
  const ticks = cells > 1 ? roundTicks(first, cells - 1 + first, 6, 1) : [first];
  return { label, cells, ticks: ticks.map((at) => [at - first + 0.5, `${at}`]) };
}

function valueAxis(label, cells, top) {
  return { label, cells, ticks: roundTicks(0, top, 5).map((at) => [(at / top) * cells, numberText(at)]) };
}

function colourScale(colourMaps, { colours, limits: [low, high], label }) {
  const table = colourMaps[colours];
  const colour = (value) => {
    if (Number.isNaN(value)) return EMPTY;
    const at = 3 * Math.max(0, Math.min(255, Math.floor((256 * (value - low)) / (high - low))));
    return [table[at], table[at + 1], table[at + 2]];
  };
  return { low, high, label, colour };
}

class Chart {
  // An axis has a label, a number of cells and [position in cells, text] ticks; `room` is the space
  // for long ticks. `aspect` is a cell's height over its width.
  constructor(canvas, { x, y, width, aspect = 1, upwards = false, title = "", bar = true }) {
    Object.assign(this, { canvas, x, y, upwards, title });
    // On a narrow screen the cells shrink, and the text does not.
    width = Math.min(width, canvas.parentElement?.clientWidth || width);
    this.left = (y.label ? 24 : 4) + (y.room ?? 28);
    this.top = title ? 24 : 8;
    const right = bar ? 74 : 16;
    const bottom = (x.label ? 24 : 4) + (x.room ?? 16);
    const ratio = (aspect * y.cells) / x.cells;
    this.width = Math.floor((width - this.left - right) / Math.max(1, ratio / 1.3));
    this.height = Math.max(40, Math.floor(this.width * ratio));
    this.whole = [this.left + this.width + right, this.top + this.height + bottom];
    [canvas.width, canvas.height] = this.whole.map((each) => each * PIXELS_PER_POINT);
    canvas.style.width = `${this.whole[0]}px`;
    this.pen = canvas.getContext("2d");
    this.pen.scale(PIXELS_PER_POINT, PIXELS_PER_POINT);
  }

  // The point of the canvas at a position in cells.
  point(x, y) {
    const down = this.upwards ? 1 - y / this.y.cells : y / this.y.cells;
    return [this.left + (x / this.x.cells) * this.width, this.top + down * this.height];
  }

  // The [y, x] of the cell under the pointer, or null.
  cell(event) {
    const box = this.canvas.getBoundingClientRect();
    const zoom = this.whole[0] / box.width;
    const across = ((event.clientX - box.left) * zoom - this.left) / this.width;
    const down = ((event.clientY - box.top) * zoom - this.top) / this.height;
    const shares = [this.upwards ? 1 - down : down, across];
    if (shares.some((share) => share < 0 || share >= 1)) return null;
    return [Math.floor(shares[0] * this.y.cells), Math.floor(shares[1] * this.x.cells)];
  }

  text(text, x, y, align = "center", { turned = false, colour = INK, font = "12px" } = {}) {
    const pen = this.pen;
    pen.save();
    Object.assign(pen, { fillStyle: colour, font: `${font} system-ui, sans-serif` });
    Object.assign(pen, { textAlign: align, textBaseline: "middle" });
    pen.translate(x, y);
    if (turned) pen.rotate(-Math.PI / 2);
    pen.fillText(text, 0, 0);
    pen.restore();
  }

  // Text that stays readable on any cell.
  tag(text, x, y) {
    const half = 3.6 * text.length + 3;
    this.pen.fillStyle = "#000000b0";
    this.pen.fillRect(x - half, y - 8, 2 * half, 16);
    this.text(text, x, y + 0.5, "center", { colour: "#fff" });
  }

  line(from, to, colour = INK) {
    this.pen.strokeStyle = colour;
    this.pen.stroke(new Path2D(`M${from.join(" ")}L${to.join(" ")}`));
  }

  ring(y, x, radius, fill = null) {
    const path = new Path2D();
    path.arc(...this.point(x + 0.5, y + 0.5), radius, 0, 2 * Math.PI);
    if (fill) Object.assign(this.pen, { fillStyle: `rgb(${fill})` }).fill(path);
    for (const [strokeStyle, lineWidth] of [["#fff", 3], ["#000", 1]]) {
      Object.assign(this.pen, { strokeStyle, lineWidth }).stroke(path);
    }
  }

  // `colourAt(y, x)` gives a cell's [red, green, blue].
  draw(colourAt, scale = null) {
    const { pen, x, y } = this;
    pen.clearRect(0, 0, ...this.whole);
    const image = new ImageData(x.cells, y.cells);
    image.data.fill(255);
    for (let row = 0; row < y.cells; row++) {
      const start = (this.upwards ? y.cells - 1 - row : row) * x.cells;
      for (let at = 0; at < x.cells; at++) image.data.set(colourAt(row, at), 4 * (start + at));
    }
    const cells = Object.assign(document.createElement("canvas"), { width: x.cells, height: y.cells });
    cells.getContext("2d").putImageData(image, 0, 0);
    pen.imageSmoothingEnabled = false;
    pen.drawImage(cells, this.left, this.top, this.width, this.height);
    this.drawAxes();
    if (scale) this.drawBar(scale);
  }

  drawAxes() {
    const { left, top, width, height } = this;
    this.pen.strokeStyle = INK;
    this.pen.strokeRect(left - 0.5, top - 0.5, width + 1, height + 1);
    for (const [position, text] of this.x.ticks) {
      const [at, turned] = [this.point(position, 0)[0], Boolean(this.x.room)];
      this.line([at, top + height], [at, top + height + 4]);
      this.text(text, at, top + height + (turned ? 7 : 13), turned ? "right" : "center", { turned });
    }
    for (const [position, text] of this.y.ticks) {
      const at = this.point(0, position)[1];
      this.line([left - 4, at], [left, at]);
      this.text(text, left - 6, at, "right");
    }
    this.text(this.x.label, left + width / 2, this.whole[1] - 9);
    this.text(this.y.label, 8, top + height / 2, "center", { turned: true });
    this.text(this.title, left + width / 2, 12, "center", { font: "bold 13px" });
  }

  drawBar({ low, high, label, colour }) {
    const { top, height } = this;
    const left = this.left + this.width + 8;
    for (let down = 0; down < height; down++) {
      this.pen.fillStyle = `rgb(${colour(high - ((down + 0.5) / height) * (high - low))})`;
      this.pen.fillRect(left, top + down, 10, 1);
    }
    // Long numbers would run into the label, so their power of ten moves there.
    const power = Math.floor(Math.log10(Math.max(-low, high) || 1));
    const unit = power < -1 || power > 3 ? 10 ** power : 1;
    for (const tick of roundTicks(low, high, Math.min(6, height / 25))) {
      const at = top + (height * (high - tick)) / (high - low);
      this.line([left + 10, at], [left + 13, at]);
      this.text(numberText(tick / unit), left + 15, at, "left");
    }
    const scaled = unit === 1 ? label : `${label} (× ${numberText(unit)})`;
    this.text(scaled, this.whole[0] - 8, top + height / 2, "center", { turned: true });
  }

  // Calls back with the [y, x] that is pointed at, or with null.
  onPoint(callback) {
    this.canvas.addEventListener("pointermove", (event) => callback(this.cell(event)));
    this.canvas.addEventListener("pointerleave", () => callback(null));
  }

  // Calls back with the [y, x] that is clicked, or that an arrow key moves to from `current()`.
  onChoose(current, callback, afterKey = callback) {
    this.canvas.addEventListener("click", (event) => this.cell(event) && callback(this.cell(event)));
    if (!this.canvas.hasAttribute("tabindex")) return;
    this.canvas.addEventListener("keydown", (event) => {
      const up = this.upwards ? 1 : -1;
      const moves = { ArrowUp: [up, 0], ArrowDown: [-up, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };
      if (!(event.key in moves)) return;
      event.preventDefault();
      const moved = current().map((at, axis) => at + moves[event.key][axis] * (event.shiftKey ? 10 : 1));
      afterKey(moved.map((at, axis) => Math.max(0, Math.min([this.y, this.x][axis].cells - 1, at))));
    });
  }
}

// A slice of the image, to scale and with its orientation marked.
class SliceChart extends Chart {
  constructor(canvas, [, rows, columns], { aspect, upwards, marks }, options) {
    const [x, y] = [indexAxis("readout (voxel)", columns), indexAxis("phase encoding (voxel)", rows)];
    super(canvas, { x, y, aspect, upwards, ...options });
    this.marks = marks;
  }

  draw(colourAt, scale) {
    super.draw(colourAt, scale);
    const { left, top, width, height } = this;
    const places = { left: [0, 0.5], right: [1, 0.5], top: [0.5, 0], bottom: [0.5, 1] };
    for (const [side, letter] of Object.entries(this.marks)) {
      const [across, down] = places[side];
      this.tag(letter, left + 8 + across * (width - 16), top + 9 + down * (height - 18));
    }
  }
}
