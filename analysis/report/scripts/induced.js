// Complex numbers are [real, imaginary].
const times = ([a, b], [c, d]) => [a * c - b * d, a * d + b * c];
const conjugate = ([a, b]) => [a, -b];
const dot = ([a, b], [c, d]) => a * c + b * d;

// MagnitudeMoments.covariance_with, for the covariance c and the pseudo-covariance p.
function magnitudeCovariance(one, other, c, p) {
  const first = dot(one.slope, times(c, other.slope)) + dot(one.slope, times(p, conjugate(other.slope)));
  const second =
    one.bend * other.bend * (dot(c, c) + dot(p, p)) +
    dot(one.twist, times(other.twist, times(c, c))) +
    dot(times(one.twist, other.twist), times(p, p)) +
    2 * one.bend * dot(times(other.twist, c), p) +
    2 * other.bend * dot(one.twist, times(c, p));
  const orders = first / 2 + second / 4;
  return orders + one.remainder * other.remainder * orders ** 3;
}

// One voxel's induced magnitude correlations, as StoredRows.row in stored_rows.py computes them.
class InducedRows {
  constructor(stored) {
    this.stored = stored;
    this.shape = stored.mask.shape;
    this.size = stored.mask.length;
    // Each voxel's place among those of the object, or -1.
    let count = 0;
    this.place = Int32Array.from({ length: this.size }, (_, at) => (stored.mask.at(at) ? count++ : -1));
    this.count = count;
    this.std = Float32Array.from({ length: this.size }, (_, at) => Math.exp(stored.logStd.at(at)));
  }

  flat([slice, y, x]) {
    return (slice * this.shape[1] + y) * this.shape[2] + x;
  }

  inObject(voxel) {
    return this.place[this.flat(voxel)] >= 0;
  }

  // NaN outside the object.
  row(seed) {
    const parts = this.beforeSmoothing(seed).map((part) => this.smoothed(part));
    const { logFinalStd, terms } = this.stored;
    const termsOf = (place) => {
      const term = (at) => terms.at(at * this.count + place);
      return { slope: [term(0), term(1)], bend: term(2), twist: [term(3), term(4)], remainder: term(5) };
    };
    const own = this.place[this.flat(seed)];
    const ownTerms = termsOf(own);
    const result = new Float32Array(this.size);
    this.place.forEach((place, at) => {
      if (place < 0) result[at] = NaN;
      if (place < 0 || !(parts[0][at] || parts[1][at] || parts[2][at] || parts[3][at])) return;
      const scale = Math.exp(-logFinalStd.at(own) - logFinalStd.at(place));
      const [c, p] = [0, 2].map((part) => [parts[part][at] * scale, parts[part + 1][at] * scale]);
      result[at] = Math.max(-1, Math.min(1, magnitudeCovariance(ownTerms, termsOf(place), c, p)));
    });
    result[this.flat(seed)] = 1;
    return result;
  }

  // The smoothed seed's covariance and pseudo-covariance with each voxel that is not yet smoothed.
  beforeSmoothing(seed) {
    const parts = [0, 1, 2, 3].map(() => new Float32Array(this.size));
    const [slices, rows, columns] = seed.map((at, axis) => this.kernelLine(axis, at, true));
    for (const [slice, u] of slices) for (const [y, v] of rows) for (const [x, w] of columns) {
      const source = [slice, y, x];
      const weight = u * v * w * this.std[this.flat(source)];
      for (const band of this.stored.bands) {
        this.addBand(parts, band, source, weight, 1);
        if (band.offset.some(Boolean)) this.addBand(parts, band, source, weight, -1);
      }
    }
    return parts;
  }

  // A band holds each pair once, at its first voxel. From the second, the covariance is conjugate.
  addBand(parts, { offset, start, values }, source, weight, sign) {
    let local = 0;
    let target = 0;
    for (let axis = 0; axis < 3; axis++) {
      const at = source[axis] - (sign < 0 ? offset[axis] : 0) - start[axis];
      if (at < 0 || at >= values.shape[axis + 1]) return;
      local = local * values.shape[axis + 1] + at;
      target = target * this.shape[axis] + source[axis] + sign * offset[axis];
    }
    const stride = values.length / values.shape[0];
    for (let part = 0; part < values.shape[0]; part++) {
      const value = values.at(part * stride + local) * (part === 1 ? sign : 1);
      parts[part][target] += weight * this.std[target] * value;
    }
  }

  // The [index, weight] pairs of a row or a column of the smoothing along one axis.
  kernelLine(axis, at, isRow) {
    const size = this.shape[axis];
    const weight = (other) => this.stored.kernels[axis].at(isRow ? at * size + other : other * size + at);
    return Array.from({ length: size }, (_, other) => [other, weight(other)]).filter(([, w]) => w);
  }

  smoothed(volume) {
    let stride = this.size;
    this.shape.forEach((size, axis) => {
      stride /= size;
      const columns = Array.from({ length: size }, (_, at) => this.kernelLine(axis, at, false));
      const result = new Float32Array(this.size);
      for (let at = 0; at < this.size; at++) {
        if (!volume[at]) continue;
        const from = Math.floor(at / stride) % size;
        for (const [to, weight] of columns[from]) result[at + (to - from) * stride] += weight * volume[at];
      }
      volume = result;
    });
    return volume;
  }
}
