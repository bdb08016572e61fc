"""Every file that an audit writes. Their names, README.txt and the manual's list follow from this.

The order is that in which to open them.
"""

import re
from dataclasses import dataclass

_PLACEHOLDERS = {
    "seed": r"\d+",
    "part": "(?:mag|phase)",
    "space": "[A-Za-z0-9+]+",
    "map": r"(?:mask|gfactor|desc-\w+_(?:std|share|corr)|(?:seed-\d+|contrast-\w+)_[\w-]+)",
}


@dataclass(frozen=True)
class Output:
    """`template` follows the stem and an underscore. A file `of_regions` stands once for each of
    several atlases, and a map that `may_be_sampled` then has its standard error beside it."""

    template: str
    about: str
    of_regions: bool = False
    may_be_sampled: bool = False

    def name(self, stem: str, **values: object) -> str:
        return f"{stem}_{self.template.format(**values)}"

    def ending(self, **values: object) -> str:
        """Of a map: its name without the stem and the extension."""
        return self.template.format(**values).removesuffix(".nii.gz")

    @property
    def shown(self) -> str:
        """With its placeholders in capitals."""
        return re.sub(r"\{(\w+)\}", lambda match: match[1].upper(), self.template)

    @property
    def pattern(self) -> str:
        parts = re.split(r"\{(\w+)\}", self.template)
        parts[::2] = map(re.escape, parts[::2])
        parts[1::2] = [_PLACEHOLDERS.get(name, "[A-Za-z0-9]+") for name in parts[1::2]]
        pattern = "".join(parts)
        if self.may_be_sampled:
            pattern = pattern.replace(r"\.nii\.gz", r"(?:_se)?\.nii\.gz")
        if self.of_regions:
            pattern = f"(?:atlas-[A-Za-z0-9]+_)?{pattern}"
        return pattern


OUTPUTS: list[Output] = []


def _declared(
    template: str, about: str, of_regions: bool = False, may_be_sampled: bool = False
) -> Output:
    OUTPUTS.append(Output(template, about, of_regions, may_be_sampled))
    return OUTPUTS[-1]


REPORT = _declared("report.html", "The findings on one offline page. Open this first.")
MATRIX = _declared(
    "stat-{column}_relmat.tsv",
    "Square matrices of the regions: observed, induced, corrected (without the reconstruction's "
    "own correlation), disattenuated (with the shrinkage by thermal noise undone too), partial, p "
    "and q.",
    of_regions=True,
)
PAIRS = _declared(
    "connectivity.tsv", "A row for each pair of regions, with tests and intervals.", of_regions=True
)
REGIONS = _declared(
    "regions.tsv", "A row for each region, with its share of thermal noise.", of_regions=True
)
TIME_SERIES = _declared(
    "stat-mean_timeseries.tsv", "The regions' cleaned time series.", of_regions=True
)
COVERAGE = _declared(
    "stat-coverage_bold.tsv", "The share of each region inside the imaged head.", of_regions=True
)
CONNECTOME = _declared(
    "connectome.npz", "The regions' covariances, from which runs are pooled.", of_regions=True
)
TASK_PICTURE = _declared("contrast-{contrast}.png", "A contrast's z map, with its suspects marked.")
CLUSTERS = _declared(
    "contrast-{contrast}_clusters.tsv",
    "A row for each cluster of active voxels, with the source of each suspect.",
)
TASK_MAP = _declared(
    "contrast-{contrast}_stat-{column}_statmap.nii.gz",
    "A contrast's maps: effect in percent, variance, t, z, p, q, cluster, thermalShare and "
    "leakageCouldExplain.",
)
COMPLEX_TASK_MAP = _declared(
    "contrast-{contrast}_stat-{column}_desc-complex_statmap.nii.gz",
    "From raw data: effect, z and q of the complex-valued model.",
)
REGION_ACTIVATION = _declared(
    "activation.tsv", "A row for each contrast and region, with its test.", of_regions=True
)
DESIGN = _declared("design.tsv", "The modelled response to each condition, in every frame.")
STRONGEST = _declared(
    "desc-strongest_corr.nii.gz",
    "Each voxel's strongest induced correlation with a distant voxel.",
    may_be_sampled=True,
)
THERMAL_STD = _declared(
    "desc-thermal_std.nii.gz",
    "The noise map: the predicted standard deviation over time of the magnitude.",
    may_be_sampled=True,
)
OBSERVED_STD = _declared("desc-observed_std.nii.gz", "The standard deviation of the series itself.")
THERMAL_SHARE = _declared(
    "desc-thermal_share.nii.gz", "The thermal part of each voxel's variance, after the cleaning."
)
GFACTOR = _declared(
    "gfactor.nii.gz",
    "From raw data: where acceleration amplifies the noise.",
    may_be_sampled=True,
)
MASK = _declared(
    "mask.nii.gz",
    "The object: where the mean exceeds a tenth of its 99th percentile and twice its own noise.",
)
SERIES = _declared(
    "part-{part}_bold.nii.gz", "From raw data: the series, as mag and as phase in radians."
)
SIDECAR = _declared("part-{part}_bold.json", "The BIDS sidecars of the series.")
MOTION = _declared(
    "desc-motion_timeseries.tsv", "Motion parameters and framewise displacement, as confounds."
)
SEED_TEST = _declared(
    "seed-{seed}_stat-{column}_connectivity.nii.gz",
    "A seed's tests: observed, induced, corrected, p, q, onlyUncorrected and leakageCouldExplain.",
)
SEED_INDUCED = _declared(
    "seed-{seed}_stat-{kind}_desc-induced_corr.nii.gz",
    "The correlation of a seed that thermal noise alone would give.",
    may_be_sampled=True,
)
SEED_OBSERVED = _declared(
    "seed-{seed}_stat-{kind}_desc-observed_corr.nii.gz",
    "A seed's correlation in the series, if that has 4 frames or more.",
)
SEED_LEAKAGE = _declared(
    "seed-{seed}_desc-leakage.nii.gz", "From raw data: where a signal change at a seed shows up."
)
SEED_PICTURE = _declared("seed-{seed}.png", "A picture of a seed's correlations.")
LEAKAGE_PICTURE = _declared("seed-{seed}_desc-leakage.png", "A picture of a seed's leakage.")
SEED_SIDECAR = _declared("seed-{seed}.json", "A seed's position, and its figures of leakage.")
IN_SPACE = _declared("space-{space}_{map}.nii.gz", "The maps again, in the space of the regions.")
SUMMARY = _declared("summary.json", "The finding, figures, settings and warnings, for scripts.")
MODEL = _declared(
    "model.nc", "The noise and the audit's operators, which `ammust seed` and `ammust null` need."
)
PIPELINE = _declared("pipeline.json", "The cleaning, which `ammust seed` needs.")
ALIAS_MAP = _declared(
    "aliasing-estimate_corr.nii.gz",
    "From a NIfTI series: each voxel's strongest correlation with an alias, with its sign.",
)
ALIAS_PAIRS = _declared(
    "aliasing-estimate_pairs.tsv", "From a NIfTI series: which regions lie on each other's aliases."
)
ALIAS_PAGE = _declared("aliasing-estimate.html", "From a NIfTI series: the aliases alone.")
ALIAS_SUMMARY = _declared("aliasing-estimate.json", "From a NIfTI series: a copy of the summary.")
INDEX = _declared("README.txt", "This list, of the files that the run has.")


def as_markdown() -> str:
    rows = [f"| `STEM_{each.shown}` | {each.about} |" for each in OUTPUTS]
    return "\n".join(["| File | Content |", "|---|---|", *rows])
