// Reads what packing.py writes.
const MISSING = -32768;

async function unpack({ shape, step, packed, base }) {
  const text = atob(packed);
  const compressed = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) compressed[at] = text.charCodeAt(at);
  const stream = new Response(compressed).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const codes = new Int16Array(bytes.length / 2);
  for (let at = 0; at < codes.length; at++) {
    const unsigned = bytes[at] | (bytes[at + codes.length] << 8);
    codes[at] = (at ? codes[at - 1] : 0) + ((unsigned >> 1) ^ -(unsigned & 1));
  }
  const at = (index) => (codes[index] === MISSING ? NaN : codes[index] * step);
  return { shape, length: codes.length, codes, base, at };
}

// Replaces each packed array within a value.
async function unpackAll(value) {
  if (typeof value?.packed === "string") return unpack(value);
  const nested = Object.keys(value ?? {}).filter((key) => typeof value[key] === "object");
  await Promise.all(nested.map(async (key) => (value[key] = await unpackAll(value[key]))));
  return value;
}
