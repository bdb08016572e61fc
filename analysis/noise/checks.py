"""What a check of one assumption against the data found."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Check:
    """`record` goes into the summary under `name`. A check that `withholds` has failed so badly
    that no corrected figures are given; its `warnings` say why."""

    name: str
    record: dict[str, Any]
    warnings: tuple[str, ...] = ()
    withholds: bool = False
