// Every pair of one set of regions, as connections.py packs them.
const LEAST_LOG_Q = -99;
const CODES = 65536;

class Pairs {
  constructor({ names, decimals, columns, flags, flagNames, limit }) {
    Object.assign(this, { names, decimals, columns, flags, flagNames, limit });
    this.count = flags.length;
    const restored = new Set();
    const restore = (name) => {
      const { codes, base } = columns[name];
      if (!base || restored.has(name)) return;
      restored.add(name);
      restore(base);
      const others = columns[base].codes;
      for (let pair = 0; pair < codes.length; pair++) codes[pair] += others[pair];
    };
    Object.keys(columns).forEach(restore);
    // For each pair, its two regions.
    this.first = new Uint16Array(this.count);
    this.second = new Uint16Array(this.count);
    this.forEach((pair, a, b) => {
      this.first[pair] = a;
      this.second[pair] = b;
    });
  }

  forEach(callback) {
    let pair = 0;
    for (let a = 0; a < this.names.length; a++) {
      for (let b = a + 1; b < this.names.length; b++) callback(pair++, a, b);
    }
  }

  index(one, other) {
    const a = Math.min(one, other);
    const b = Math.max(one, other);
    return a * this.names.length - (a * (a + 1)) / 2 + b - a - 1;
  }

  // A test of whether a pair has any of these flags.
  flagged(...names) {
    const bits = this.flagNames.reduce((sum, name, bit) => sum + (names.includes(name) ? 2 ** bit : 0), 0);
    return (pair) => (this.flags.codes[pair] & bits) !== 0;
  }

  text(column, pair) {
    const value = this.columns[column].at(pair);
    if (column === "q" || column === "q_uncorrected") {
      if (value <= LEAST_LOG_Q + 1e-6) return `< 1e−${-LEAST_LOG_Q}`;
      return numberText(10 ** value, this.decimals - 1);
    }
    const isSmall = ["induced", "leakage", "slice_signal"].includes(column);
    return signedText(value, isSmall ? this.decimals + 1 : this.decimals);
  }
}

// `keyOf` gives a whole number from 0 to CODES. Counting keeps this quick for millions of pairs.
function sortedBy(chosen, keyOf) {
  const starts = new Uint32Array(CODES + 2);
  for (let at = 0; at < chosen.length; at++) starts[keyOf(chosen[at]) + 1]++;
  for (let key = 1; key < starts.length; key++) starts[key] += starts[key - 1];
  const sorted = new Uint32Array(chosen.length);
  for (let at = 0; at < chosen.length; at++) sorted[starts[keyOf(chosen[at])]++] = chosen[at];
  return sorted;
}
