"""A program as a function of one slice's k-space, through files in BART's format."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from recon.files.array_files import open_auxiliary
from recon.files.detection import cfl_paths

EXAMPLE = "bart pics -S -l1 -r 0.01 {kspace} {maps} {image}"
_SHELL_WORDS = ("|", "||", "&", "&&", ";", ">", ">>", "<", "2>", "2>&1")
_SHOWN_CHARACTERS = 600
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")


@dataclass(frozen=True)
class Command:
    """The words of a command line, with their placeholders still in them."""

    words: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Command":
        try:
            words = tuple(shlex.split(text))
        except ValueError as error:
            raise InputError(f"`command` cannot be split into words: {error}.") from None
        for name in ("{kspace}", "{image}"):
            if not any(name in word for word in words):
                raise InputError(f"`command` lacks {name}. Write it as in '{EXAMPLE}'.")
        for word in set(words) & set(_SHELL_WORDS):
            raise InputError(
                f"`command` runs without a shell, so {word} means nothing there. Put the steps "
                "into a script, and give that."
            )
        return cls(words)

    @property
    def takes_maps(self) -> bool:
        return any("{maps}" in word for word in self.words)

    @property
    def program(self) -> str:
        return Path(self.words[0]).name

    def check_program(self) -> None:
        if shutil.which(self.words[0]) is None:
            raise InputError(
                f"There is no program {self.words[0]!r} that may be run. Put it on the PATH, or "
                "give its path in `command`, as in ./my_script.sh, and make it executable."
            )

    def without_folders(self) -> str:
        """For the record, which names files but not where they lie."""
        return " ".join(word.rstrip("/").rpartition("/")[2] for word in self.words)

    def __call__(self, kspace: Array, maps: Array | None) -> Array:
        """From (coil, ky, kx) and (coil, y, x) to the array that the program wrote, reversed."""
        with tempfile.TemporaryDirectory(prefix="ammust-") as folder:
            files = {name: Path(folder, name) for name in ("kspace", "maps", "image")}
            _write_cfl(files["kspace"], kspace)
            if maps is not None:
                _write_cfl(files["maps"], maps)
            self._run(files)
            if not all(each.is_file() for each in cfl_paths(files["image"])):
                raise InputError(
                    f"{self.program} wrote no image. It must write {{image}}.cfl and {{image}}.hdr."
                )
            written = open_auxiliary(cfl_paths(files["image"])[0], "command")
            return np.array(written.whole(f"The image of {self.program}")).T

    def _run(self, files: dict[str, Path]) -> None:
        words = list(self.words)
        for name, path in files.items():
            words = [word.replace(f"{{{name}}}", str(path)) for word in words]
        try:
            ended = subprocess.run(
                words,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                # Several run at once, so each gets one core unless the user says otherwise.
                env={"OMP_NUM_THREADS": "1", **os.environ},
                check=False,
            )
        except OSError as error:
            raise InputError(
                f"{self.program} could not be started: {error.strerror}. A script needs a first "
                "line such as #!/bin/sh."
            ) from None
        if ended.returncode:
            said = _COLOURS.sub("", ended.stdout.decode(errors="replace"))
            said = said.strip()[-_SHOWN_CHARACTERS:]
            printed = "".join(each for each in said if each.isprintable() or each == "\n")
            raise InputError(
                f"{self.program} {_ending(ended.returncode)}. Check `command`. "
                + (f"It printed:\n{printed}" if printed else "It printed nothing.")
            )


def _ending(status: int) -> str:
    if status > 0:
        return f"failed with exit status {status}"
    return f"was ended by signal {-status} ({signal.strsignal(-status)})"


def _write_cfl(stem: Path, values: Array) -> None:
    """(coil, y, x) in row-major order is BART's (readout, phase, 1, coil) in column-major."""
    coils, rows, columns = values.shape
    data, header = cfl_paths(stem)
    try:
        header.write_text(f"# Dimensions\n{columns} {rows} 1 {coils} 1\n")
        np.ascontiguousarray(values, "<c8").tofile(data)
    except OSError as error:
        raise InputError(
            f"Could not write to {stem.parent.parent}: {error.strerror}. Set TMPDIR to a folder "
            "with more space."
        ) from error
