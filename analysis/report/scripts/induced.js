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
    const termsOf = (place) => [0, 1, 2, 3, 4, 5].map((term) => terms.at(term * this.count + place));
    const own = this.place[this.flat(seed)];
    const [a0, a1, aa, ab, bb, ownRest] = termsOf(own);
    const result = new Float32Array(this.size);
    this.place.forEach((place, at) => {
      if (place < 0) result[at] = NaN;
      if (place < 0 || !(parts[0][at] || parts[1][at] || parts[2][at] || parts[3][at])) return;
      const scale = Math.exp(-logFinalStd.at(own) - logFinalStd.at(place)) / 2;
      const [re, im, pseudoRe, pseudoIm] = parts.map((part) => part[at] * scale);
      const [rr, ri, ir, ii] = [re + pseudoRe, pseudoIm - im, pseudoIm + im, re - pseudoRe];
      const [b0, b1, cc, cd, dd, rest] = termsOf(place);
      const first = a0 * (rr * b0 + ri * b1) + a1 * (ir * b0 + ii * b1);
      const second =
        (aa * rr + ab * ir) * (rr * cc + ri * cd) + (aa * ri + ab * ii) * (rr * cd + ri * dd) +
        (ab * rr + bb * ir) * (ir * cc + ii * cd) + (ab * ri + bb * ii) * (ir * cd + ii * dd);
      const orders = first + second / 2;
      result[at] = Math.max(-1, Math.min(1, orders + ownRest * rest * orders ** 3));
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
