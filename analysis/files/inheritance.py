"""BIDS's inheritance: which files of metadata apply to a run."""

from pathlib import Path

from analysis.files.bids import entities_of


def inherited_files(run: Path, suffix: str, ending: str) -> list[Path]:
    """The files `*_SUFFIX.ENDING` that have none but the run's entities, from the dataset's top
    folder down. The last one counts most. Outside a dataset, only the run's own folder counts."""
    folders = list(run.absolute().parents)
    roots = [each for each in folders if (each / "dataset_description.json").is_file()]
    folders = folders[: folders.index(roots[0]) + 1 if roots else 1]
    entities = entities_of(run.name).items()

    def applies(file: Path) -> bool:
        *parts, last = file.stem.split("_")
        if last != suffix or not all("-" in part for part in parts):
            return False
        return bool(parts or roots) and entities_of(file.name).items() <= entities

    return [
        file
        for folder in reversed(folders)
        for file in sorted(folder.glob(f"*{suffix}{ending}"), key=lambda f: f.stem.count("_"))
        if applies(file)
    ]
