"""Runs a page's examples in order, but for those marked `bash`, which need the reader's files."""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path


def blocks_of(page: Path) -> list[tuple[str, str]]:
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run_examples(page: Path, folder: Path) -> None:
    """The page's Python blocks form one program, which follows its shell blocks."""
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    environment, blocks = os.environ | {"PATH": path, "MPLBACKEND": "agg"}, blocks_of(page)
    for kind, program in ("sh", ["bash", "-e"]), ("python", [sys.executable]):
        code = "\n".join(text for language, text in blocks if language == kind)
        subprocess.run([*program, "-c", code], cwd=folder, env=environment, check=True)
