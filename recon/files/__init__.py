"""Files as bytes and arrays, whatever they were measured with."""
