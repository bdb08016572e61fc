"""Files of DataLad, git-annex and Git LFS whose content has not been fetched."""

from pathlib import Path

from ammust import InputError

_POINTERS = (b"/annex/objects/", b"version https://git-lfs")
# Git LFS allows no larger pointer, and git-annex's are smaller.
_MOST_POINTER_BYTES = 1024


def is_unfetched(path: Path) -> bool:
    """A link to nothing, or the line of text that stands for an unlocked file."""
    try:
        if not path.exists():
            return path.is_symlink()
        is_small = path.is_file() and path.stat().st_size <= _MOST_POINTER_BYTES
        return is_small and path.read_bytes().startswith(_POINTERS)
    except OSError:
        return False


def require_content(path: Path) -> None:
    if is_unfetched(path):
        raise InputError(
            f"{path} only points to content that is not here. Fetch it, as with 'datalad get'."
        )
