"""The `aliasing-estimate` files and `ImageAudit`'s own attributes, read off the audit's search."""
