import shutil

import h5py
import numpy as np
import pytest

import recon
from ammust import InputError
from analysis.studies.differences import grouping_of
from analysis.studies.listing import list_runs
from analysis.studies.values import settings_from


def test_a_folder_gives_its_raw_runs_alone(tmp_path):
    run = tmp_path / "sub-01" / "rest.h5"
    recon.simulate(run, recon.Simulation(matrix=(24, 24), coils=2, frames=2, acceleration=1))
    for name in ("sub-02/rest.h5", "sub-02/task-noise.h5", "sub-02/pre.h5", ".hidden/rest.h5"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(run, tmp_path / name)
    with h5py.File(tmp_path / "sub-02/pre.h5", "r+") as file:
        file["dataset/data"].resize((100,))
    for name in ("sub-01/rest.npy", "coils.npy", "rest_maps.npy"):
        np.save(tmp_path / name, np.ones((4, 4, 2), complex))
    np.save(tmp_path / "covariance.npy", np.eye(2))
    (tmp_path / "damaged.h5").write_text("no HDF5")
    (tmp_path / "atlas.nii.gz").touch()
    (tmp_path / "twin.h5").symlink_to("damaged.h5")
    (tmp_path / "sub-02/loop").symlink_to(tmp_path)
    listing = list_runs(tmp_path, settings_from({"maps": "coils.npy"}, tmp_path, {}))
    assert [(each.name, each.subject) for each in listing.runs] == [
        ("damaged", "damaged"),
        ("sub-01/rest_h5", "sub-01"),
        ("sub-01/rest_npy", "sub-01"),
        ("sub-02/rest", "sub-02"),
        ("sub-02/task-noise", "sub-02"),
    ]
    left_out = {"coils.npy", "covariance.npy", "rest_maps.npy", "twin.h5", "sub-02/pre.h5"}
    assert set(listing.left_out) == left_out


def test_a_table_sets_options_for_each_run(tmp_path):
    (table := tmp_path / "lists" / "runs.csv").parent.mkdir()
    table.write_text(
        "Input;subject;FWHM;in_plane;noise;atlas;seed-voxel;set;age\n"
        '../a/run.h5;01;2,5;TRUE;n.npy:cov;a.nii;"1,2,0; 3,4,0";tikhonov=0.1;31\n'
        "../b/run.h5;02;n/a;;white;;;;25\n"
        "run.h5;;0;;;;;;\n"
    )
    listing = list_runs(table, {"fwhm": 6.0})
    assert [each.name for each in listing.runs] == ["a/run", "b/run", "run"]
    assert [each.subject for each in listing.runs] == ["01", "02", "run"]
    assert listing.runs[0].source == tmp_path / "a" / "run.h5"
    assert [each.settings for each in listing.runs] == [
        {
            "fwhm": 2.5,
            "in_plane": True,
            "noise": f"{table.parent}/n.npy:cov",
            "atlas": [f"{table.parent}/a.nii"],
            "seed_voxel": ["1,2,0", "3,4,0"],
            "method_settings": ["tikhonov=0.1"],
        },
        {"fwhm": 6.0, "noise": "white"},
        {},
    ]
    assert "age" in listing.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("run,fwhm\na.h5,1", "column 'input'"),
        ("input,fwhm\na.h5,wide", "Row 2 .* `fwhm` takes a number"),
        ("input,fwhm\na.h5,1\n,2", "Row 3 .* no input"),
        ("input,confound\na.h5,c.tsv", "Call it 'confounds'"),
        ("input,fwhm\na.h5,1\na.h5,2", "column 'name'"),
        ("input,fwhm,FWHM\na.h5,1,2", "two columns for `fwhm`"),
        ("input,method,command\na.h5,command,true", "'command' .* would run a program"),
        ("input,--Command\na.h5,", "would run a program"),
        ("input,name\na.h5,../a", "no folder within the output"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, message):
    (tmp_path / "runs.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        list_runs(tmp_path / "runs.csv", {})


def test_the_column_of_the_groups_is_not_called_ignored(tmp_path):
    (tmp_path / "runs.csv").write_text("input,Site,age\na.h5,A,1\nb.h5,B,2")
    listing = list_runs(tmp_path / "runs.csv", {}, group_by="site")
    [warning] = listing.warnings
    assert warning.endswith("were ignored: age.")
    assert grouping_of(listing.runs, "site").labels == {"a": "A", "b": "B"}


@pytest.mark.parametrize(
    ("sites", "warned"),
    [
        (["NORTH", "North", "South"], "'NORTH' and 'North'"),
        (["St. Mary", "St Mary", "South"], "'St. Mary' and 'St Mary'"),
        (["1", "1.0", "10"], "'1' and '1.0' are"),
        (["1.5", "15", "n/a"], "leaves out 1 run without"),
    ],
)
def test_groups_that_look_alike_get_a_warning(tmp_path, sites, warned):
    rows = "".join(f"{number}.h5\t{site}\n" for number, site in enumerate(sites))
    (tmp_path / "runs.tsv").write_text(f"input\tsite\n{rows}")
    [warning] = grouping_of(list_runs(tmp_path / "runs.tsv", {}, "site").runs, "site").warnings
    assert warned in warning


def test_a_table_of_both_kinds_gives_each_the_settings_that_suit_it(tmp_path):
    (tmp_path / "runs.csv").write_text("input\na.h5\nb.nii.gz")
    listing = list_runs(tmp_path / "runs.csv", {"fwhm": 5.0, "drop": 2})
    assert [each.settings for each in listing.runs] == [{"fwhm": 5, "drop": 2}, {"drop": 2}]
    assert listing.warnings == ["Left out for 1 NIfTI run, for want of raw data: `fwhm`."]
