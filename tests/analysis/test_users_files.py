"""Nothing that a user lists is dropped, invented or misplaced in silence."""

import json

import nibabel as nib
import numpy as np
import pytest

import analysis
import recon
from ammust import InputError
from analysis.files.tables import numbers_in
from analysis.regions.tables import read_names, read_spheres
from analysis.studies.listing import list_runs
from analysis.timeseries.confounds import read_confounds
from tests.recon.damage import bounded, damaged


@pytest.mark.parametrize(
    "cells",
    [
        ["12,345.5", "987.25"],
        ["12.345,5", "987,25"],
        ["12 345,5", "987,25"],
        ["12'345.5", "987.25"],
    ],
)
def test_grouped_thousands_are_read(cells):
    assert numbers_in(cells, "a column") == [12345.5, 987.25]


@pytest.mark.parametrize("cells", [("12,345", "987"), ("4%", "5%"), ("1.5 mm", "2 mm")])
def test_a_doubtful_column_is_named_not_dropped(tmp_path, cells):
    (tmp_path / "c.tsv").write_text(f"pitch\tcsf\n0.1\t{cells[0]}\n0.2\t{cells[1]}\n")
    with pytest.raises(InputError, match="'csf'"):
        read_confounds(tmp_path / "c.tsv", (), 2)


def test_a_row_of_totals_is_no_sphere_and_no_run(tmp_path):
    (tmp_path / "s.csv").write_text(
        "ROI Label,ROI Name,R,A,S\n1,a,1,2,3\n2,b,4,5,6\n,Total,5,7,9\n"
    )
    spheres = read_spheres(tmp_path / "s.csv")
    assert spheres.names == ["a", "b"] and "'Total'" in spheres.assumptions[0]
    assert spheres.centres.tolist() == [[1, 2, 3], [4, 5, 6]]
    (tmp_path / "runs.csv").write_text("input,fwhm\na.h5,4\nGrand Total,4\n")
    assert [run.name for run in list_runs(tmp_path / "runs.csv", {}).runs] == ["a"]


def fsl(kind, first):
    labels = f'<label index="{first}" x="1">A</label><label index="{first + 1}">B</label>'
    head = f'<?xml version="1.0" encoding="ISO-8859-1"?>\n<atlas><header><type>{kind}</type>'
    return f"{head}</header><data>{labels}</data></atlas>"


NAMES = [
    fsl("Label", 1),
    fsl("Probabilistic", 0),
    "<atlas><data><label><index>1</index><name>A</name></label><label><index>2</index><name>B</name></label></data></atlas>",
    json.dumps({"1": "A", "2": "B"}),
    json.dumps({"A": 1, "B": 2}),
    json.dumps({"labels": ["Background", "A", "B"]}),
    json.dumps([{"index": 2, "name": "B"}, {"index": 1, "name": "A"}]),
    json.dumps({"rois": {"1": {"label": "A"}, "2": {"label": "B"}}}),
    "index\tname\n1\tA\n2\tB\n3\tTotal\n",
]


@pytest.mark.parametrize("text", NAMES)
def test_names_as_atlases_ship_them(tmp_path, text):
    (tmp_path / "names").write_text(text)
    assert read_names(tmp_path / "names", [1, 2])[0] == {1: "A", 2: "B"}


def test_damaged_tables_give_a_result_or_a_clear_error(tmp_path, mutations):
    readers = [(text, lambda path: read_names(path, [1, 2])) for text in NAMES]
    readers += [
        ("name,x,y,z\na,1,2,3\nb,4,5.5,6\n", read_spheres),
        ("a\tb\n1\t2\n3\tn/a\n", lambda path: read_confounds(path, (), 2)),
        ("input;fwhm;detrend\na.h5;4,5;yes\n", lambda path: list_runs(path, {})),
    ]
    refusals = 0
    for text, read in readers:
        for seed in range(8 * mutations):
            (tmp_path / "table.txt").write_bytes(damaged(text.encode(), seed))
            try:
                with bounded():
                    read(tmp_path / "table.txt")
            except InputError:
                refusals += 1
    assert refusals


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("regions") / "run.h5"
    recon.simulate(path, recon.Simulation(matrix=(24, 24), frames=24))
    return path


@pytest.mark.parametrize(
    ("name", "shape", "code"),
    [("AAL_MNI_V4.nii", (60, 60, 9), 2), ("a.nii", (60, 60, 9), 4), ("a.nii", (61, 73, 61), 2)],
)
def test_a_templates_atlas_is_refused_unless_the_user_insists(run, tmp_path, name, shape, code):
    labels = 1 + (np.indices(shape, np.int16)[0] > 30)
    image = nib.Nifti1Image(labels.astype(np.int16), None)
    image.set_sform(nib.affines.from_matvec(3 * np.eye(3), -1.5 * np.array(shape)), code)
    nib.save(image, tmp_path / name)
    with pytest.raises(InputError, match="template's space.*`regions_aligned=True`"):
        analysis.audit_run(run, atlas=tmp_path / name)
    assert analysis.audit_run(run, atlas=tmp_path / name, regions_aligned=True).connectivity
    own = nib.Nifti1Image(np.indices((24, 24, 1), np.int16)[0] // 8, None)
    own.set_sform(recon.read(run).geometry.affine, code)
    nib.save(own, tmp_path / name)
    assert analysis.audit_run(run, atlas=tmp_path / name).connectivity


def test_spheres_in_another_space_are_refused(run, tmp_path):
    (tmp_path / "s.tsv").write_text("MNI x\tMNI y\tMNI z\n0\t40\t0\n0\t-40\t0\n")
    with pytest.raises(InputError, match="says MNI"):
        analysis.audit_run(run, spheres=tmp_path / "s.tsv", radius=8)
    with pytest.raises(InputError, match="outside the head"):
        analysis.audit_run(run, spheres=[(105, 105, 0), (-105, 105, 0), (0, 0, 0)], radius=8)
