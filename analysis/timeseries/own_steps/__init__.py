"""A user's own steps around a method: `before` on k-space, and `after` on the image."""
