"""Links from the page to the files beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from urllib.parse import quote

from markupsafe import Markup


@dataclass(frozen=True)
class Files:
    """`described` has the names of the run's files, under the sentence that says what they hold.

    Methods name a file by its ending, which follows the stem and an underscore.
    """

    stem: str
    described: Mapping[str, Sequence[str]]

    def has(self, ending: str) -> bool:
        return any(f"{self.stem}_{ending}" in names for names in self.described.values())

    def link(self, ending: str, text: str | None = None) -> Markup:
        """Nothing, if the run has no such file."""
        if not self.has(ending):
            return Markup()
        address = "./" + quote(f"{self.stem}_{ending}", errors="surrogateescape")
        return Markup('<a class="file" href="{}">{}</a>').format(address, text or ending)

    def link_to_name(self, name: str) -> Markup:
        return self.link(name.removeprefix(f"{self.stem}_"))
