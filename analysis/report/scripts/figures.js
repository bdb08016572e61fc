// The maps, the noise charts and the connectivity matrices.
const WHITE = [255, 255, 255];
const MOST_NAMED_REGIONS = 48;
const LONGEST_NAME = 18;

function drawMaps(data) {
  const sliders = [...document.querySelectorAll("input.map-slice")];
  const painters = [...document.querySelectorAll("canvas[data-map]")].map((canvas) => {
    const map = data.maps[canvas.dataset.map];
    const [slices, rows, columns] = map.values.shape;
    const chart = new SliceChart(canvas, map.values.shape, data.geometry, {
      width: canvas.closest(".narrow") ? 370 : 500,
      title: slices > 1 ? " " : "",
    });
    const scale = colourScale(data.colours, map);
    let valueAt;
    chart.onPoint((cell) => {
      const text = cell && `Voxel ${cell[1]}, ${cell[0]}: ${numberText(valueAt(...cell))}`;
      canvas.nextElementSibling.textContent = text;
    });
    return (slice) => {
      valueAt = (y, x) => map.values.at((slice * rows + y) * columns + x);
      chart.title = slices > 1 ? `slice ${slice}` : "";
      chart.draw((y, x) => scale.colour(valueAt(y, x)), scale);
    };
  });
  const show = (slice) => {
    for (const slider of sliders) slider.value = slice;
    for (const paint of painters) paint(slice);
  };
  for (const slider of sliders) slider.addEventListener("input", () => show(Number(slider.value)));
  show(data.viewer?.start[0] ?? 0);
}

function drawHistogram({ histogram, colours }) {
  const [bins] = histogram.values.shape;
  const [x, y] = ["predicted", "observed"].map((name) =>
    valueAxis(`${name} standard deviation`, bins, histogram.top));
  const canvas = document.getElementById("histogram");
  const chart = new Chart(canvas, { x, y: { ...y, room: 38 }, width: 370, upwards: true });
  const scale = colourScale(colours, histogram);
  chart.draw((row, column) => {
    const value = histogram.values.at(row * bins + column);
    return Number.isNaN(value) ? WHITE : scale.colour(value);
  }, scale);
  chart.line(chart.point(0, 0), chart.point(bins, bins), "#d62728");
}

function drawCoils({ coils, colours }) {
  const count = coils.std.length;
  const x = indexAxis("channel", count);
  const scale = colourScale(colours, coils);
  const matrix = new Chart(document.getElementById("coil-matrix"), { x, y: x, width: 370 });
  matrix.draw((a, b) => scale.colour(coils.values.at(a * count + b)), scale);
  const top = 1.1 * Math.max(...coils.std);
  const options = { x, y: { ...valueAxis("noise standard deviation", 1, top), room: 44 }, aspect: 0.55 * count };
  const bars = new Chart(document.getElementById("coil-bars"), { ...options, width: 520, upwards: true, bar: false });
  bars.drawAxes();
  bars.pen.fillStyle = "#33618d";
  coils.std.forEach((std, channel) => {
    const [left, high] = bars.point(channel + 0.1, std / top);
    const [right, low] = bars.point(channel + 0.9, 0);
    bars.pen.fillRect(left, high, right - left, low - high);
  });
}

// Long names lose the words that all of them begin with, and then their middle.
function shortened(names) {
  if (names.every((name) => name.length <= LONGEST_NAME)) return names;
  let shared = 0;
  while (names.every((name) => shared < name.length - 1 && name[shared] === names[0][shared])) shared++;
  const start = names[0].slice(0, shared).replace(/[^\s_-]*$/, "").length;
  const half = LONGEST_NAME / 2;
  return names
    .map((name) => (start ? "…" : "") + name.slice(start))
    .map((name) => (name.length > LONGEST_NAME ? `${name.slice(0, half)}…${name.slice(1 - half)}` : name));
}

function regionAxis(names) {
  if (names.length > MOST_NAMED_REGIONS) return indexAxis("region, in the order of the table", names.length, 1);
  const short = shortened(names);
  const pen = Object.assign(document.createElement("canvas").getContext("2d"), { font: "12px system-ui, sans-serif" });
  const room = 6 + Math.max(...short.map((name) => pen.measureText(name).width));
  return { label: "region", cells: names.length, ticks: short.map((name, at) => [at + 0.5, name]), room: Math.ceil(room) };
}

function drawMatrices({ connections: { names, matrices }, colours }) {
  const count = names.length;
  const axis = regionAxis(names);
  // Each named region needs a line of text, and each of the others two points.
  const needed = (axis.room ? 13 * count + axis.room : 2 * count + 28) + 98;
  const width = Math.min(960, [370, 560].find((each) => each >= needed) ?? needed);
  document.getElementById("matrices").classList.add({ 370: "narrow", 560: "grid" }[width] ?? "wide");
  const readout = document.getElementById("matrix-readout");
  const hint = readout.textContent;
  let chosen = null;
  const describe = (cell) => {
    const values = () => Object.entries(matrices).map(([kind, matrix]) =>
      `${kind} ${signedText(matrix.values.at(cell[0] * count + cell[1]))}`);
    readout.textContent = cell ? `${names[cell[0]]} with ${names[cell[1]]}: ${values().join(", ")}` : hint;
  };
  const painters = Object.entries(matrices).map(([kind, matrix]) => {
    const chart = new Chart(document.getElementById(`matrix-${kind}`), { x: axis, y: axis, width });
    const scale = colourScale(colours, matrix);
    chart.onPoint((cell) => describe(cell ?? chosen));
    chart.onChoose(() => chosen ?? [0, 0], (cell) => {
      describe((chosen = cell));
      for (const paint of painters) paint();
    });
    return () => {
      chart.draw((a, b) => scale.colour(matrix.values.at(a * count + b)), scale);
      if (chosen) chart.ring(...chosen, 8);
    };
  });
  for (const paint of painters) paint();
}
