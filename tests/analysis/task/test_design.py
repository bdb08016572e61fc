"""Events, contrasts and designs: the right model, or a message that names the cause."""

import numpy as np
import pytest

from ammust import InputError
from analysis import Pipeline
from analysis.settings.task import TaskSettings
from analysis.task.contrasts import read_contrasts
from analysis.task.design import read_design
from analysis.task.linear_model import linear_model
from tests.support import assert_close

FRAMES, TR = 100, 2.0
HEAD = "onset\tduration\ttrial_type\n"
ROWS = "10\t15\tfaces\n50\t15\thouses\n90\t15\tfaces\n130\t15\thouses\n170\t15\tfaces\n"


@pytest.fixture
def design_of(tmp_path):
    def read(text, *contrasts):
        (tmp_path / "events.tsv").write_text(text)
        settings = TaskSettings(events=tmp_path / "events.tsv", contrast=contrasts)
        return read_design(settings, FRAMES, TR, None)

    return read


def test_regressors_are_nilearns(peer_package):
    first_level = peer_package("nilearn.glm.first_level")
    events = {"onset": [-4, 31.3, 90], "duration": [10, 2.5, 30], "modulation": [1, -2, 0.5]}
    design = read_design(TaskSettings(events=events), FRAMES, TR, [0, 0.5, 1, 1.5])
    times = np.arange(FRAMES) * TR + 0.75
    expected = first_level.compute_regressor(list(events.values()), "spm", times)[0]
    assert_close(design.regressors, expected, 0.02)
    assert "no trial_type" in design.events.warnings[0]


def test_an_instant_has_the_area_of_one_second(design_of):
    design = design_of(HEAD + "20\t0\tinstant\n20\tn/a\tunknown\n19.5\t1\tsecond\n")
    instant, second, unknown = design.regressors.T
    assert_close(instant, second, 0.02)
    assert_close(unknown, instant)
    assert "duration is n/a in 1 event" in design.events.warnings[0]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (HEAD + ROWS + "n/a\t15\tfaces\n", "onset is n/a in 1 event"),
        (HEAD + ROWS + "30\t5\tn/a\n", "trial_type is n/a in 1 event"),
        (HEAD + ROWS + "210\t15\tfaces\n250\t15\thouses\n", "before the onset of 2 events"),
        (HEAD.replace("\n", "\tresponse_time\n") + ROWS.replace("\n", "\tn/a\n"), None),
        ((HEAD.title() + ROWS).replace("\t", ";").replace(";15", ",0;15,0"), None),
        (HEAD + "".join(ROWS.splitlines(keepends=True)[::-1]), None),
    ],
)
def test_untidy_events_give_the_same_design(design_of, text, warning):
    design = design_of(text)
    assert_close(design.regressors, design_of(HEAD + ROWS).regressors)
    assert [each.label for each in design.contrasts] == ["faces", "houses"]
    assert [warning in each for each in design.events.warnings] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (HEAD + "5\t7\tfaces\n45\t7\tfaces\n85\t7\tfaces\n", "not in frames or minutes"),
        (HEAD + ROWS + "10\t15\tfaces\n", "repeated rows"),
        (HEAD + ROWS + "30\t5\tFaces\n", "differ only in capitals"),
        (HEAD + ROWS + "30\t5\tfaces.\n", "'faces', 'faces.' of events.tsv differ only"),
    ],
)
def test_doubtful_events_get_a_warning(design_of, text, warning):
    [found] = design_of(text).events.warnings
    assert warning in found


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset\ttrial_type\n10\tfaces\n", "no column 'duration'"),
        ("10 15 1\n50 15 1\n", "no column 'onset'"),
        (HEAD, "no event with an onset"),
        (HEAD + "ten\t15\tfaces\n", "Value 1 of column 'onset'"),
        (HEAD + "10\t-15\tfaces\n", "Give 0 s or more"),
        (HEAD + "0\t15000\tfaces\n50000\t15000\thouses\n", "onsets .* seem to be in milliseconds"),
        (HEAD + ROWS.replace("\t15", "\t15000"), "durations seem to be in milliseconds"),
        (HEAD + ROWS.replace("\t15", "\t150"), "durations seem to be in milliseconds"),
        (HEAD + "".join(f"{at}\t{at + 15}\tfaces\n" for at in (10, 60, 90, 130)), "events end"),
        (HEAD + "45010\t15\tfaces\n45050\t15\thouses\n", "No event .* lies within the run"),
    ],
)
def test_unusable_events_are_refused(design_of, text, message):
    with pytest.raises(InputError, match=message):
        design_of(text)


@pytest.mark.parametrize(
    ("modulation", "warns"), [([400, 900], True), ([-250, 250], False), ([1, 1], False)]
)
def test_a_modulation_that_is_not_centred_gets_a_warning(modulation, warns):
    events = {"onset": [10, 150], "duration": [5, 5], "trial_type": ["go", "go"]}
    settings = TaskSettings(events=events | {"modulation": modulation})
    found = read_design(settings, FRAMES, TR, None).events.warnings
    assert ["not centred for 'go' (mean 650)" in each for each in found] == (
        [True] if warns else []
    )


def test_accents_match_however_they_are_encoded():
    events = {"onset": [10, 150], "duration": [5, 5], "trial_type": ["caf\u00e9", "cafe\u0301"]}
    design = read_design(TaskSettings(events=events, contrast=["cafe\u0301"]), FRAMES, TR, None)
    assert (design.events.conditions, design.contrasts[0].label) == (("caf\u00e9",), "cafe")


def test_a_task_needs_its_events_and_the_repetition_time():
    with pytest.raises(InputError, match="`regress_task` needs the run's events"):
        read_design(TaskSettings(regress_task=True), FRAMES, TR, None)
    with pytest.raises(InputError, match="repetition time"):
        read_design(TaskSettings(events={"onset": [1], "duration": [1]}), FRAMES, None, None)


CONDITIONS = ("1", "2", "2-back", "go", "go left", "no-go")


@pytest.mark.parametrize(
    ("text", "weights", "label"),
    [
        ("go - no-go", [0, 0, 0, 1, 0, -1], "goMinusNoMinusGo"),
        ("go left>go", [0, 0, 0, -1, 1, 0], "goLeftGtGo"),
        ("Load = 2-back − 1", [-1, 0, 1, 0, 0, 0], "Load"),
        ("all go = (go + 'go left') / 2", [0, 0, 0, 0.5, 0.5, 0], "allGo"),
        ("2 * 1 - 2", [2, -1, 0, 0, 0, 0], "21Minus2"),
        ("go \u2013 go left", [0, 0, 0, 1, -1, 0], "goMinusGoLeft"),
        ("-0.5*go", [0, 0, 0, -0.5, 0, 0], "Minus05Go"),
    ],
)
def test_contrasts_are_read_as_analysts_write_them(text, weights, label):
    [contrast] = read_contrasts([text], CONDITIONS)
    assert (contrast.weights.tolist(), contrast.label) == (weights, label)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["go - stop"], "names 'stop', which is no condition"),
        (["go vs. no-go"], "needs a sign"),
        (["GO"], "Did you mean 'go'"),
        (["go * no-go"], "no weighted sum"),
        (["go + 3"], "no weighted sum"),
        (["go / 0"], "no weighted sum"),
        (["(go"], "no weighted sum"),
        (["go no-go"], "no weighted sum"),
        ([""], "no weighted sum"),
        (["go - go"], "all 0"),
        (["3 * go", "3 * (go)"], "would both be filed as"),
    ],
)
def test_other_contrasts_are_refused(texts, message):
    with pytest.raises(InputError, match=message):
        read_contrasts(texts, CONDITIONS)


def test_default_contrasts_get_labels_of_their_own(design_of):
    design = design_of(HEAD + "10\t5\tGo_left\n50\t5\tgo left\n150\t5\t?\n")
    assert [each.label for each in design.contrasts] == ["condition", "goLeft", "goLeft2"]


TWINS = HEAD + ROWS + "10\t15\ttwin\n90\t15\ttwin\n170\t15\ttwin\n"


@pytest.mark.parametrize(
    ("text", "contrast", "pipeline", "message"),
    [
        (TWINS, "faces - twin", {}, "faces, twin cannot be told from each other"),
        (HEAD + ROWS + "300\t5\tlate\n", "late", {}, "No event of late has a response"),
        (HEAD + ROWS + "0\t2\tcue\n", "cue", {"drop": 25}, "dropped or censored"),
        (HEAD + "-60\t200\ton\n140\t60\toff\n", "on", {}, "fill the run without rest"),
        (HEAD + ROWS, "faces", {"high_pass": 0.2}, "filter removes"),
        (HEAD + ROWS, "faces", {"low_pass": 0.02}, "degrees of freedom"),
    ],
)
def test_a_contrast_that_cannot_be_estimated_names_the_cause(
    design_of, text, contrast, pipeline, message
):
    with pytest.raises(InputError, match=message):
        linear_model(design_of(text, contrast), Pipeline(**pipeline).for_run(FRAMES, TR))


def test_what_a_deficient_design_can_tell_is_estimated(design_of):
    cleaning = Pipeline().for_run(FRAMES, TR)
    deficient = linear_model(design_of(TWINS, "faces + twin - houses"), cleaning)
    plain = linear_model(design_of(HEAD + ROWS, "faces - houses"), cleaning)
    assert_close(deficient.basis @ deficient.contrasts.T, plain.basis @ plain.contrasts.T)
    assert not deficient.warnings


def test_confounds_that_follow_the_task_are_named(design_of):
    design = design_of(HEAD + ROWS, "faces")
    noise = np.random.default_rng(0).standard_normal(FRAMES)
    near = Pipeline(confounds=design.regressors[:, 0] + 0.05 * noise).for_run(FRAMES, TR)
    [warning] = linear_model(design, near).warnings
    assert "little power" in warning and "confounds follow the task" in warning
    with pytest.raises(InputError, match="confounds follow the task"):
        linear_model(design, Pipeline(confounds=design.regressors).for_run(FRAMES, TR))
