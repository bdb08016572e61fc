// Sorts each table.sortable by the heading that is pressed. A cell's data-value goes before its text.
for (const table of document.querySelectorAll("table.sortable")) {
  const headings = [...table.tHead.rows[0].cells];
  const alphabet = new Intl.Collator("en", { numeric: true });
  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    button.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const each of headings) each.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const key = (row) => row.cells[column].dataset.value ?? row.cells[column].textContent;
      const byText = (a, b) => sign * alphabet.compare(key(a), key(b));
      const byNumber = (a, b) => {
        const [first, second] = [a, b].map((row) => parseFloat(key(row)));
        // Missing numbers go last in either direction.
        return isNaN(first) - isNaN(second) || sign * (first - second) || 0;
      };
      const body = table.tBodies[0];
      body.append(...[...body.rows].sort(heading.matches(".number") ? byNumber : byText));
    });
  });
}
