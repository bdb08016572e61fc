(async () => {
  const data = await unpackAll(JSON.parse(document.getElementById("data").textContent));
  if (data.viewer) window.viewer = new Viewer(data);
  if (data.connections) drawMatrices(data);
  if (data.histogram) drawHistogram(data);
  drawMaps(data);
  if (data.coils) drawCoils(data);
  document.getElementById("not-drawn").remove();
})();
