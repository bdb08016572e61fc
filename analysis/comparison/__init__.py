"""Protocols side by side, before they are acquired."""
