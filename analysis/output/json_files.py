"""JSON files."""

import json
from pathlib import Path
from typing import Any

from analysis.settings.messages import with_flags


def write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(
        json.dumps(with_flags(content), indent=2, ensure_ascii=False, allow_nan=False) + "\n",
        "utf-8",
    )
