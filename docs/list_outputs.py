"""Write the table of output files into the manual: `python -m docs.list_outputs`."""

import re
from pathlib import Path

from analysis.output.outputs import as_markdown

if __name__ == "__main__":
    page = Path(__file__).with_name("outputs.md")
    table = re.compile(r"^\| File \| Content \|(\n\|.*)*", re.MULTILINE)
    page.write_text(table.sub(lambda _: as_markdown(), page.read_text("utf-8"), 1), "utf-8")
