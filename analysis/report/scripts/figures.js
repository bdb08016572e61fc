// The maps and the noise charts.
const WHITE = [255, 255, 255];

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
