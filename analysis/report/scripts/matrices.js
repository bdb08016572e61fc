// The connectivity matrices of one set of regions, side by side on one colour scale.
const LONGEST_NAME = 18;
const MOST_REGIONS_IN_FOUR_COLUMNS = 12;
const POINTS_PER_NAME = 12;
// With more regions, a cell stands for a block of pairs.
const MOST_CELLS = 500;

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

// Names, if each has room for a line of text in a chart of this width. Numbers otherwise.
function regionAxis(names, block, width) {
  const pen = document.createElement("canvas").getContext("2d");
  pen.font = "12px system-ui, sans-serif";
  const short = shortened(names);
  const room = Math.ceil(6 + Math.max(...short.map((name) => pen.measureText(name).width)));
  if (POINTS_PER_NAME * names.length + room + 16 <= width) {
    return { label: "", cells: names.length, ticks: short.map((name, at) => [at + 0.5, name]), room };
  }
  const { ticks } = indexAxis("", names.length, 1);
  const cells = Math.ceil(names.length / block);
  return { label: "region, in the atlas's order", cells, ticks: ticks.map(([at, text]) => [at / block, text]) };
}

// A block shows its mean, but its largest induced value, which the mean would hide.
function cellsOf(pairs, kind, block) {
  const side = Math.ceil(pairs.names.length / block);
  const cells = new Float32Array(side * side);
  const counts = new Uint32Array(side * side);
  const column = pairs.columns[kind];
  pairs.forEach((pair, a, b) => {
    const value = column.at(pair);
    if (Number.isNaN(value)) return;
    const cell = Math.floor(a / block) * side + Math.floor(b / block);
    counts[cell]++;
    if (kind !== "induced") cells[cell] += (value - cells[cell]) / counts[cell];
    else if (Math.abs(value) > Math.abs(cells[cell])) cells[cell] = value;
  });
  return (y, x) => {
    const cell = Math.min(y, x) * side + Math.max(y, x);
    return counts[cell] ? cells[cell] : NaN;
  };
}

function drawLegend(legend, { low, high, colour }) {
  const stops = Array.from({ length: 21 }, (_, at) => `rgb(${colour(low + (at / 20) * (high - low))})`);
  const [first, bar, last] = legend.children;
  first.textContent = numberText(low);
  last.textContent = `+${high}`;
  bar.style.background = `linear-gradient(to right, ${stops})`;
}

// `onChoose(a, b)` hears of the pair that is clicked. Returns a function that marks a pair.
function drawMatrices(section, pairs, colours, onChoose) {
  const { names, limit } = pairs;
  const block = Math.ceil(names.length / MOST_CELLS);
  const scale = colourScale(colours, { colours: "RdBu_r", limits: [-limit, limit] });
  drawLegend(section.querySelector(".legend"), scale);
  section.querySelector(".blocks").hidden = block === 1;
  section.querySelector(".matrices").classList.toggle("few", names.length <= MOST_REGIONS_IN_FOUR_COLUMNS);
  const canvases = [...section.querySelectorAll("canvas[data-matrix]")];
  const kinds = canvases.map((canvas) => canvas.dataset.matrix);
  const width = canvases[0].parentElement.clientWidth;
  const axis = regionAxis(names, block, width);
  const readout = section.querySelector(".matrix-readout");
  const hint = readout.textContent;
  let chosen = null;

  const regionsAt = (cell) => cell.map((at) => at * block);
  const describe = (regions) => {
    if (!regions) return hint;
    const [a, b] = regions;
    if (a === b) return `${names[a]} with itself`;
    const values = kinds.map((kind) => `${kind} ${pairs.text(kind, pairs.index(a, b))}`);
    return `${names[a]} with ${names[b]}: ${values.join(", ")}`;
  };
  const chosenCell = () => (chosen ?? [0, 0]).map((at) => Math.floor(at / block));
  const painters = canvases.map((canvas) => {
    const chart = new Chart(canvas, { x: axis, y: axis, width, bar: false });
    const valueAt = cellsOf(pairs, canvas.dataset.matrix, block);
    chart.onPoint((cell) => (readout.textContent = describe(cell ? regionsAt(cell) : chosen)));
    chart.onChoose(chosenCell, (cell) => onChoose(...regionsAt(cell)));
    return () => {
      chart.draw((y, x) => scale.colour(valueAt(y, x)));
      if (chosen) chart.ring(...chosenCell(), 8);
    };
  });
  for (const paint of painters) paint();
  return (regions) => {
    if (`${regions}` === `${chosen}`) return;
    chosen = regions;
    readout.textContent = describe(chosen);
    for (const paint of painters) paint();
  };
}
