// The table of all pairs of regions, to search, filter and sort, a page at a time.
const PAIRS_PER_PAGE = 12;
const PAIR_HEADINGS = {
  first: "Region",
  second: "With",
  observed: "Observed",
  induced: "Induced",
  corrected: "Corrected",
  q_uncorrected: "q before",
  q: "q after",
  leakage: "Leakage",
  slice_signal: "Slice signal",
  disattenuated: "Disattenuated",
  disattenuated_low: "Interval",
};
const SUSPICIONS = {
  only_uncorrected: "significant only before correction",
  leakage_could_explain: "leakage could explain it",
  slice_signal_could_explain: "the slices' signal could explain it",
};
// What matters in these columns is the size, whatever the sign.
const SORTED_BY_SIZE = ["induced", "leakage", "slice_signal"];
const SMALLEST_FIRST = ["first", "second", "q", "q_uncorrected"];

const plain = (text) => text.normalize("NFKC").toLowerCase().replace(/[\s_-]+/g, " ").trim();
const grouped = (number) => number.toLocaleString("en");

class PairTable {
  constructor(section, pairs) {
    this.pairs = pairs;
    this.part = (selector) => section.querySelector(selector);
    this.inputs = [this.part("[name=first]"), this.part("[name=second]")];
    this.plainNames = pairs.names.map(plain);
    this.columns = Object.keys(PAIR_HEADINGS).filter((name) => name in pairs.columns || name in pairs);
    this.kinds = {
      all: () => true,
      suspect: pairs.flagged(...Object.keys(SUSPICIONS)),
      significant: pairs.flagged("significant"),
      noticeable: pairs.flagged("noticeable"),
    };
    // Hears of the one pair that is looked up, or of null.
    this.onLookUp = () => {};
    this.part("datalist").append(...pairs.names.map((name) => new Option(name, name)));
    this.addHeadings();
    for (const input of [...this.inputs, this.part("[name=kind]")]) {
      input.addEventListener("input", () => this.filter());
    }
    this.part("[name=previous]").addEventListener("click", () => this.show(this.start - PAIRS_PER_PAGE));
    this.part("[name=next]").addEventListener("click", () => this.show(this.start + PAIRS_PER_PAGE));
    this.order = { column: "induced", descending: true };
    this.filter();
  }

  addHeadings() {
    const row = this.part("thead tr");
    for (const column of this.columns) {
      const heading = Object.assign(document.createElement("th"), { scope: "col" });
      heading.dataset.column = column;
      heading.classList.toggle("number", column in this.pairs.columns);
      const button = Object.assign(document.createElement("button"), { textContent: PAIR_HEADINGS[column] });
      button.addEventListener("click", () => {
        const isAgain = this.order.column === column;
        this.order = { column, descending: isAgain ? !this.order.descending : !SMALLEST_FIRST.includes(column) };
        this.sort();
      });
      heading.append(button);
      row.append(heading);
    }
    row.append(Object.assign(document.createElement("th"), { scope: "col", className: "remark", textContent: "Suspect" }));
  }

  lookUp(a, b) {
    this.inputs[0].value = this.pairs.names[a];
    this.inputs[1].value = a === b ? "" : this.pairs.names[b];
    this.part("[name=kind]").value = "all";
    this.filter([a, b]);
  }

  // For each region, whether it is meant. A whole name means that region alone, and otherwise each
  // word must occur in the name.
  matches(text) {
    const wanted = plain(text);
    if (this.pairs.names.includes(text)) return this.pairs.names.map((name) => name === text);
    if (this.plainNames.includes(wanted)) return this.plainNames.map((name) => name === wanted);
    return this.plainNames.map((name) => wanted.split(" ").every((word) => name.includes(word)));
  }

  filter(clicked = null) {
    const { first, second, count } = this.pairs;
    const [one, other] = this.inputs.map((input) => this.matches(input.value));
    const isOfKind = this.kinds[this.part("[name=kind]").value];
    const chosen = new Uint32Array(count);
    let found = 0;
    for (let pair = 0; pair < count; pair++) {
      const isMeant = (one[first[pair]] && other[second[pair]]) || (one[second[pair]] && other[first[pair]]);
      if (isMeant && isOfKind(pair)) chosen[found++] = pair;
    }
    this.chosen = chosen.subarray(0, found);
    // The region that was asked for first stands first in its row.
    this.isTurned = (pair) => !(one[first[pair]] && other[second[pair]]);
    this.unknown = this.inputs.find((_, at) => ![one, other][at].includes(true))?.value;
    this.sort();
    this.onLookUp(clicked ?? (found === 1 ? this.regionsOf(chosen[0]) : null));
  }

  regionsOf(pair) {
    const regions = [this.pairs.first[pair], this.pairs.second[pair]];
    return this.isTurned(pair) ? regions.reverse() : regions;
  }

  // Missing values go last in either direction.
  keyOf({ column, descending }) {
    const directed = (key) => (descending ? CODES - 1 - key : key);
    if (column in this.pairs.columns) {
      const { codes } = this.pairs.columns[column];
      const bySize = SORTED_BY_SIZE.includes(column);
      return (pair) => {
        const code = codes[pair];
        return code === MISSING ? CODES : directed(bySize ? Math.abs(code) : code - MISSING);
      };
    }
    const { names, first, second } = this.pairs;
    const alphabet = new Intl.Collator("en", { numeric: true });
    const rank = [];
    [...names.keys()].sort((a, b) => alphabet.compare(names[a], names[b])).forEach((at, place) => (rank[at] = place));
    return (pair) => directed(rank[(column === "first") === this.isTurned(pair) ? second[pair] : first[pair]]);
  }

  sort() {
    for (const heading of this.part("thead tr").cells) heading.removeAttribute("aria-sort");
    const direction = this.order.descending ? "descending" : "ascending";
    this.part(`th[data-column=${this.order.column}]`).setAttribute("aria-sort", direction);
    this.sorted = sortedBy(this.chosen, this.keyOf(this.order));
    this.show(0);
  }

  show(start) {
    this.start = start;
    const shown = this.sorted.subarray(start, start + PAIRS_PER_PAGE);
    const end = start + shown.length;
    this.part("tbody").replaceChildren(...Array.from(shown, (pair) => this.row(pair)));
    this.part("table").hidden = !shown.length;
    this.part("[name=previous]").disabled = start === 0;
    this.part("[name=next]").disabled = end === this.sorted.length;
    this.part("[name=next]").parentElement.hidden = this.sorted.length <= PAIRS_PER_PAGE;
    this.part(".pair-count").textContent = this.describe(start, end);
  }

  describe(start, end) {
    const found = this.sorted.length;
    if (this.unknown) return `No region is called “${this.unknown}”.`;
    if (!found) return "No pair matches.";
    if (found === 1) return "1 pair.";
    const part = end - start < found ? ` Rows ${grouped(start + 1)} to ${grouped(end)} are shown.` : "";
    return `${grouped(found)} pairs.${part}`;
  }

  row(pair) {
    const { pairs } = this;
    const row = document.createElement("tr");
    const add = (text, className) => Object.assign(row.insertCell(), { textContent: text, className });
    for (const region of this.regionsOf(pair)) add(pairs.names[region], "name");
    const isBold = { q: this.kinds.significant, q_uncorrected: pairs.flagged("significant_uncorrected") };
    for (const column of this.columns.slice(2)) {
      const cell = add(pairs.text(column, pair), "number");
      Object.assign(cell.dataset, { column, heading: PAIR_HEADINGS[column] });
      if (isBold[column]?.(pair)) cell.classList.add("significant");
      if (column === "disattenuated_low") {
        cell.append(` to ${pairs.text("disattenuated_high", pair)}`);
        cell.classList.add("interval");
      }
    }
    const reasons = Object.keys(SUSPICIONS).filter((name) => pairs.flagged(name)(pair));
    add(reasons.map((name) => SUSPICIONS[name]).join("; "), "remark");
    return row;
  }
}
