"""What the user says of a file whose header does not."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Layout:
    pass
