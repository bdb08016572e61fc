"""The built-in operators, one family to a module."""
