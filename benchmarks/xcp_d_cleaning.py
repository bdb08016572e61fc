"""`cleaning="xcp-d"` against XCP-D's own function, on a real run's voxels.

Usage: python -m benchmarks.xcp_d_cleaning UTILS.py CONFOUNDS.tsv BOLD.nii.gz

UTILS.py is xcp_d/utils/utils.py of XCP-D's source, of which only two functions are run, so XCP-D
need not be installed. CONFOUNDS.tsv is fMRIPrep's table of any run that is at least as long.
"""

import ast
import itertools
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

import analysis

BANDS = ((0.01, 0.08), (0.01, None), (None, None))
STRATEGIES = (None, "24P", "36P", "acompcor")
GAPS = ((), (0, 1, 30, 31, 32, 70, 154), tuple(range(60, 66)))


def xcp_d_function(source: Path):
    wanted = ("_denoise_with_nilearn", "_interpolate")
    nodes = [
        each for each in ast.parse(source.read_text()).body if getattr(each, "name", "") in wanted
    ]
    for each in nodes:
        each.decorator_list = []
    logging.getLogger("xcp_d").disabled = True
    names = {"np": np, "itertools": itertools, "LOGGER": logging.getLogger("xcp_d")}
    exec(compile(ast.Module(nodes, []), source, "exec"), names)
    return names[wanted[0]]


def main(source, confounds, bold):
    denoise = xcp_d_function(Path(source))
    values = nib.load(bold).get_fdata(dtype=np.float32)
    series = values[values[..., 0] > values.mean()][::1000].T.astype(float)
    table = pd.read_table(confounds)[: len(series)].copy()
    worst = {}
    with tempfile.TemporaryDirectory() as folder:
        for (high, low), strategy, gaps in itertools.product(BANDS, STRATEGIES, GAPS):
            kept = ~np.isin(np.arange(len(series)), gaps)
            path = Path(folder, "confounds.tsv")
            table.assign(bad=1 - kept).to_csv(path, sep="\t", index=False, na_rep="n/a")
            cleaning = analysis.Pipeline(
                cleaning="xcp-d", strategy=strategy, censor="bad", high_pass=high, low_pass=low
            ).for_run(len(series), 2.0, table=path)
            regressors = table[list(cleaning.confounds.names)].fillna(0) if strategy else None
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                band = low or 0, high or 0
                theirs = denoise(series.copy(), regressors, None, kept, *band, 2, 2.0)
            ours = cleaning.cleaned(series.T)[:, kept]
            miss = np.abs(np.corrcoef(ours) - np.corrcoef(theirs[kept].T)).max()
            worst[strategy, high, low] = max(miss, worst.get((strategy, high, low), 0))
    for (strategy, high, low), miss in worst.items():
        print(f"{strategy}, from {high} to {low} Hz: correlations differ by {miss:.1e} at most")


if __name__ == "__main__":
    main(*sys.argv[1:])
