"""The sentences that open a report, against the files that they sum up and as English."""

import itertools
import re

import nibabel as nib
import numpy as np
import pytest

import analysis
from analysis.audits.headline import opening
from analysis.settings.messages import as_flags
from tests.analysis.report_cases import columns_of, simulated_with_atlas

pytestmark = pytest.mark.usefixtures("no_pictures")
NUMBER = r"[+−]?\d[\d,]*(?:\.\d+)?"
SLIPS = (
    r"(?<![\d.,])1 (?:[a-z]+ )?(?:pairs|regions|voxels|connections|rows|frames|slices)\b",
    r"\b(?:100|0)%",
    r"(?<![\d.,])0 [a-z]+s\b",
    r"[+−-]0\.00\b",
    r"[a-z]\.[A-Z]|  |\.\.|\( ",
    r"\b(?:None|nan|inf)\b|`",
)


def numbers_in(sentence):
    """Without those in the names of regions."""
    found = re.findall(NUMBER, re.sub("“.*?”", "", sentence))
    return [float(each.replace("−", "-").replace(",", "")) for each in found]


def saved(folder, path, **options):
    audit = analysis.audit_run(path, **options)
    report = audit.save(folder / "out", overwrite=True)
    stem = report.name.removesuffix("report.html")
    return audit, lambda ending: report.with_name(stem + ending)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("headline")
    path, regions = simulated_with_atlas(
        folder, matrix=(16, 36), acceleration=3, physiology=0.008, network_amplitude=0.1, frames=300
    )
    return folder, path, regions


def test_each_number_of_the_regions_stands_in_the_tables(run):
    folder, path, regions = run
    audit, file = saved(folder, path, **regions, detrend=True)
    pairs = columns_of(file("connectivity.tsv"))
    own = columns_of(file("regions.tsv"))
    false_correlation, shrinkage = audit.summary["headline"][:2]

    sizes = np.abs(pairs["induced"])
    most = sizes.argmax()
    expected = [0.02, (sizes >= 0.02).sum(), len(sizes), pairs["induced"][most]]
    assert numbers_in(false_correlation) == pytest.approx(expected, abs=0.005)
    assert f"“{pairs['region_a'][most]}” and “{pairs['region_b'][most]}”" in false_correlation

    is_noise = own["mostly_noise"] == 1
    signal = 1 - own["thermal_share"][~is_noise].clip(0, 1)
    lost = sorted(100 - 100 * np.sqrt(a * b) for a, b in itertools.combinations(signal, 2))
    expected = [is_noise.sum(), len(is_noise), lost[len(lost) // 2], lost[-1]]
    assert numbers_in(shrinkage) == pytest.approx(expected, abs=0.51)

    before = pairs["q_uncorrected"] < 0.05
    after = pairs["q"] < 0.05
    expected = [len(sizes), before.sum(), 0.05, (before & ~after).sum(), (before & after).sum()]
    assert numbers_in(audit.summary["details"][0])[:5] == expected

    strongest = [
        sizes[(pairs["region_a"] == r) | (pairs["region_b"] == r)].max() for r in own["region"]
    ]
    for key in "induced", "induced_p95":
        assert np.abs(np.subtract(strongest, audit.summary["effect_size"][key])).min() < 1e-4


def strongest_in_seed_maps(audit):
    """For each voxel of the head, the largest size in its own seed map, far from itself."""
    mask = np.asarray(audit.mask)
    rows = np.arange(mask.shape[1])
    found = []
    for index, row, column in np.argwhere(mask).tolist():
        induced = audit.noise.seed_correlations((index, row, column))["mag"].values
        is_far = np.abs(rows - row) >= audit.summary["figures"]["distant_from_voxels"]
        found.append(np.abs(induced * mask)[:, is_far].max())
    return np.array(found)


@pytest.mark.parametrize("is_raw", [True, False], ids=["raw", "images"])
def test_each_number_of_the_voxels_stands_in_the_seed_maps(run, is_raw):
    folder, path, _ = run
    if not is_raw:
        path = saved(folder, path)[1]("part-mag_bold.nii.gz")
    audit = analysis.audit_run(path)
    strongest = strongest_in_seed_maps(audit)
    median, share, limit = numbers_in(audit.summary["headline"][1])
    assert median == pytest.approx(np.median(strongest), abs=0.01)
    assert share == pytest.approx(100 * np.mean(strongest > limit), abs=1.5)


@pytest.mark.parametrize("options", [{}, {"realign": True}, {"smooth": 6}], ids=str)
def test_spared_regions_are_no_all_clear_for_voxels(run, tmp_path, options):
    _, path, regions = run
    atlas = nib.load(regions["atlas"])
    sides = np.zeros(atlas.shape, np.int16)
    sides[4:6, 8:16] = 1
    sides[10:12, 8:16] = 2
    nib.save(nib.Nifti1Image(sides, atlas.affine), tmp_path / "sides.nii")
    audit = analysis.audit_run(path, atlas=tmp_path / "sides.nii", **options)
    assert abs(audit.connectivity.induced.values[0, 1]) < 0.02
    assert np.median(audit.strongest.values[audit.mask.values]) > 0.1
    headline = audit.summary["headline"]
    assert "is negligible" in headline[0]
    assert headline[3].startswith("Single voxels are affected")


def drawn_summary(random):
    """Consistent figures, with the counts and shares at which English and rounding go wrong."""

    def pick(*values):
        return values[random.integers(len(values))]

    regions = pick(2, 3, 4, 1000)
    pairs = regions * (regions - 1) // 2
    before = pick(0, 1, pairs)
    removed = min(before, pick(0, 1, before))
    significant = min(pairs, before - removed + pick(0, 1, 2))
    noticeable = pick(0, 1, pairs)
    noisy = pick(0, 1, regions - 1, regions)
    least, median, largest = sorted(pick(0.0, 0.004, 0.3, 0.996, 1.0) for _ in range(3))
    has_slice_signal = pick(True, False)
    connectivity = {
        "regions": regions,
        "pairs": pairs,
        "significant_uncorrected": before,
        "only_uncorrected": removed,
        "significant": significant,
        "leakage_could_explain": min(significant, pick(0, 1, 2)),
        "noticeable_pairs": noticeable,
        "most_induced": {
            "regions": ["V1", "M1"],
            "induced": pick(-1.6, -0.44, 0.02) if noticeable else pick(0.0, -0.0004, 0.019),
        },
        "shrinkage": {"least": least, "median": median, "largest": largest},
        "has_slice_signal": has_slice_signal,
        "slice_signal_removed": has_slice_signal and pick(True, False),
    }
    if regions - noisy < 2:
        connectivity["shrinkage"] = None
    return {
        "finding": "The source's own sentence.",
        "obtained": pick("estimated", {"strongest": "exact"}, {"strongest": "sampled"}),
        "aliasing_found": pick(True, False, None),
        "warnings": pick([], ["The halves differ. Look at it."]),
        "figures": {
            "magnitude_correlation_median": pick(0.0, 0.04, 0.5),
            "share_linked": pick(0.0, 0.004, 0.3, 1.0),
            "linked_above": pick(0.2, 0.44),
        },
        "connectivity": pick(None, connectivity, connectivity),
        "attenuation": {
            "mostly_noise": noisy,
            "advice": pick("pearson", "disattenuated", "too_noisy"),
        },
        "effect_size": {
            "induced": pick(0.0, 0.1),
            "region_voxels": pick(1, 1200),
            "matters_up_to_voxels": pick(0, 1, 4),
        },
        "trust": pick(None, {"grade": "poor", "reasons": ["The halves differ. Look at it."]}),
    }


def test_the_sentences_are_sound_english_over_many_figures():
    random = np.random.default_rng(0)
    for _ in range(2000):
        summary = drawn_summary(random)
        is_withheld = random.random() < 0.05
        said = opening(summary, is_withheld)
        for sentence in map(as_flags, [*said["headline"], *said["details"], said["finding"]]):
            assert re.fullmatch(r"[A-Z\d].*\.", sentence)
            assert not re.search("|".join(SLIPS), sentence), sentence
        headline = " ".join(said["headline"])
        assert ("No corrected figures" in headline) == is_withheld
        assert said["finding"].count(summary["finding"]) == 1
        if summary["trust"]:
            more = "The warnings say more." if summary["warnings"] else "Look at it."
            assert said["headline"][0].endswith(f"estimate: poor. The halves differ. {more}")
            assert "Few voxels" not in headline
        if summary["figures"]["share_linked"] >= 0.3:
            assert not re.search("Few voxels|no strong", headline)
