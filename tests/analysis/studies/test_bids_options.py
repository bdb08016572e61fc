"""What each run of a BIDS dataset is given, from the command line to the worker."""

import pytest

from analysis.noise.model import NOISE_SOURCES
from analysis.studies import running


@pytest.fixture
def dataset(tmp_path, monkeypatch):
    """Three subjects with two sessions. The very first run has a raw file too."""
    names = [f"sub-{n}/ses-{s}/func/sub-{n}_ses-{s}_task-a_bold.nii" for n in "123" for s in "xy"]
    for name in *names, names[0].replace(".nii", ".h5"), "dataset_description.json":
        (tmp_path / "data" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "data" / name).touch()
    monkeypatch.chdir(tmp_path)
    return tmp_path / "data"


@pytest.fixture
def given(cli, dataset, monkeypatch):
    """Runs `ammust bids` without auditing. Returns each run's settings, and the warnings."""

    def note(tasks, workers, cores):
        run.cores = cores
        for task in tasks:
            settings[task.prefix[4] + task.prefix[10]] = task.settings
            yield task, None

    def run(words):
        settings.clear()
        return settings, cli("bids", *words.split()).stderr

    settings = {}
    monkeypatch.setattr(running, "on_processes", note)
    return run


def test_each_kind_of_input_takes_its_own_settings_and_the_rest_is_named(given, monkeypatch):
    monkeypatch.setitem(NOISE_SOURCES, "mine", None)
    settings, said = given("data out participant --noise mine --fwhm 5 --replicas 30 --detrend")
    assert settings["2x"] == {"noise": "mine", "detrend": True}
    assert settings["1x"] == {"fwhm": 5, "replicas": 30, "detrend": True}
    assert "5 NIfTI runs, for want of raw data" in said and "--fwhm" in said
    assert "1 raw run, for want of a NIfTI series: --noise" in said
    settings, _ = given("data out participant --noise white")
    assert (settings["1x"], settings["2x"]) == ({"noise": "white"}, {})


@pytest.mark.parametrize(
    "words",
    [
        "data out participant --participant-label 1 sub-3 --session-label ses-y --n-cpus 3",
        "data out participant --session_label y --participant_label 1 3 --n_cpus 3",
        "--participant_label 1 data out participant --participant-label=3 --nprocs 3 "
        "--session-label y --skip_bids_validator --skip-bids-validation --high_pass=0.01",
    ],
)
def test_it_takes_the_options_of_a_bids_app(given, words):
    assert list(given(words)[0]) == ["1y", "3y"]
    assert given.cores == 3


def test_several_sessions_follow_one_flag_and_an_unknown_one_is_refused(given, cli):
    assert list(given("data o participant --session-label x y --participant-label 2")[0]) == [
        "2x",
        "2y",
    ]
    refusal = cli("bids", "data", "out", "participant", "--session-label", "x", "z", status=2)
    assert "no session z" in refusal.stderr


def test_a_contrast_finds_each_runs_events_by_inheritance(given, cli, dataset):
    words = "data out participant --contrast faces --participant-label 2 3"
    assert "has an events file" in cli("bids", *words.split(), status=2).stderr
    own = dataset / "sub-2/ses-x/func/sub-2_ses-x_task-a_events.tsv"
    own.touch()
    (dataset / "task-b_events.tsv").touch()
    settings, said = given(words)
    assert (settings["2x"], settings["3x"]) == ({"contrast": ["faces"], "events": str(own)}, {})
    assert "without a task model: sub-2_ses-y" in said
    (shared := dataset / "task-a_events.tsv").touch()
    settings, _ = given(words)
    assert (settings["2x"]["events"], settings["3x"]["events"]) == (str(own), str(shared))
    assert given("data out participant")[0]["2x"] == {}


def test_a_run_that_lacks_a_condition_keeps_its_other_contrasts(given, dataset):
    for name, kinds in ("", "a b c"), ("sub-2/sub-2_", "a b"), ("sub-3/sub-3_", "d"):
        rows = "".join(f"{20 * at}\t10\t{kind}\n" for at, kind in enumerate(kinds.split(), 1))
        (dataset / f"{name}task-a_events.tsv").write_text(f"onset\tduration\ttrial_type\n{rows}")
    settings, said = given("data out participant --contrast a-b --contrast c")
    assert [settings[each]["contrast"] for each in ("1y", "2y")] == [["a-b", "c"], ["a-b"]]
    assert settings["3y"] == {}
    assert "'c' is left out where the events lack a condition: sub-2_ses-x" in said
    assert given("data out participant --contrast typo")[0]["2y"]["contrast"] == ["typo"]


def test_a_filter_without_its_key_is_refused(cli, dataset):
    (dataset / "filter.json").write_text('{"task": "a"}')
    words = "bids data out participant --bids_filter_file data/filter.json"
    assert '{"bold": {"task"' in cli(*words.split(), status=2).stderr


@pytest.mark.parametrize(
    ("words", "flag"),
    [
        ("audit run.h5 -o out --high-pass 0.01 --high_pass=0.02", "--high-pass"),
        ("audit run.h5 -oout --output other", "--output"),
        ("recon run.h5 -o out --flipped --not-flipped", "--flipped"),
        ("simulate -o run.h5 --snr -1 --snr -2", "--snr"),
        ("bids data out group --group-by site --group-by sex", "--group-by"),
    ],
)
def test_an_option_with_two_values_is_refused(cli, dataset, words, flag):
    assert f"{flag} is given twice" in cli(*words.split(), status=2).stderr


def test_an_option_may_be_repeated_where_nothing_is_lost(given):
    words = "--detrend --detrend --drop 2 --drop 2 --seed-mm -1,2,3 --seed-mm 4,5,6"
    settings, _ = given(f"data out participant {words}")
    assert settings["2x"] == {"detrend": True, "drop": 2, "seed_mm": ["-1,2,3", "4,5,6"]}
