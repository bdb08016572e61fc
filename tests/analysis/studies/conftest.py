import nibabel as nib
import numpy as np
import pytest

import recon
from analysis.studies import child, workers


@pytest.fixture
def audited(monkeypatch):
    """Runs are audited in this process. Returns the names of those that were given to a worker."""

    def in_process(task, *_):
        names.append("/".join(task.folder.split("/")[-2:]))
        return child.audit_task(task)

    names = []
    monkeypatch.setattr(workers, "_in_child", in_process)
    monkeypatch.setattr(workers, "_usual_workers", lambda cores: 1)
    return names


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """Three subjects' runs, and an atlas of four bands that alias in pairs."""
    folder = tmp_path_factory.mktemp("raw")
    for seed in range(3):
        settings = recon.Simulation(matrix=(24, 24), coils=4, frames=40, acceleration=2, seed=seed)
        truth = recon.simulate(folder / f"sub-{seed}" / "rest.h5", settings)
    labels = np.zeros((24, 24, 1), np.int16)
    for label, row in enumerate((5, 7, 17, 19), 1):
        labels[9:15, row] = label
    with np.load(truth) as arrays:
        nib.Nifti1Image(labels, arrays["affine"]).to_filename(folder / "atlas.nii.gz")
    return folder
