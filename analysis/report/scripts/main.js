(async () => {
  const data = await unpackAll(JSON.parse(document.getElementById("data").textContent));
  if (data.viewer) window.viewer = new Viewer(data);
  document.querySelectorAll("section.pairs").forEach((section, at) => {
    const pairs = new Pairs(data.pairs[at]);
    const table = new PairTable(section, pairs);
    table.onLookUp = drawMatrices(section, pairs, data.colours, (a, b) => table.lookUp(a, b));
  });
  if (data.histogram) drawHistogram(data);
  drawMaps(data);
  if (data.coils) drawCoils(data);
  document.getElementById("not-drawn").remove();
})();
