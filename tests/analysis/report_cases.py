"""Small audits for the tests of the report."""

import json
import re
from dataclasses import replace

import nibabel as nib
import numpy as np

import ammust as am
import analysis
import recon
from analysis.files.tables import read_table, write_table
from analysis.report.links import Files
from analysis.report.page import run_report
from analysis.report.source_sections import raw_section
from analysis.report.viewer import make_viewer
from recon.data.geometry import Geometry
from recon.multiband import collapsed
from tests.support import random_complex, random_covariance, small_head, to_kspace

MARKUP = '</script><img src=x onerror="console.error(1)"> $a^$ & {{ b }}'


def small_audit(*, fwhm=0.0, multiband=1, noise=0.02, circular=True, lines=24, method=recon.Sense):
    """Four slices at R = 2, with a phase that varies and rows that run towards the front."""
    rng = np.random.default_rng(0)
    image, maps = small_head(24, 16, 6)
    maps = maps * np.exp(0.9j * np.outer(range(4), range(6)))[..., None, None]
    image = image * np.exp(1j * np.linspace(0, 2, 24))[:, None]
    kspace = to_kspace(maps * image) + noise * random_complex(rng, 6, *maps.shape)
    kspace[..., lines:, :] = 0
    scan = recon.read(kspace, axes="time,slice,coil,y,x", domain="kspace", accelerate=2)
    geometry = Geometry((2.0, 3.0, 3.0), np.diag([2.0, 3, 3, 1]))
    scan = collapsed(replace(scan, name=MARKUP, geometry=geometry), multiband, 0.25)
    if circular:
        covariance = am.CoilCovariance(2 * noise**2 * random_covariance(rng, 6))
    else:
        real = noise**2 * random_covariance(rng, 12, real=True)
        covariance = am.CoilCovariance.from_real(real, "image")
    model = method(sensitivities=maps, noise=covariance).fit(scan)
    return analysis.audit(scan, model, fwhm=fwhm)


def report_of(audit):
    """The page of an audit without seeds, made in memory."""
    results = audit._results
    parts = raw_section(results.run, audit.summary)
    parts |= {"viewer": make_viewer(results.run.noisy, []), "seeds": []}
    return run_report(results, audit.summary, parts, Files("run", {}))


def simulated_with_atlas(folder, block=2, **simulation):
    """A run, and an atlas of its head in squares of `block` voxels, with a table of names."""
    path = folder / "sub 01#a.h5"
    settings = {"matrix": (16, 24), "frames": 150, "coils": 8, "acceleration": 2} | simulation
    with np.load(recon.simulate(path, recon.Simulation(**settings))) as truth:
        inside = 0.3 * np.abs(truth["object"]).max() < np.abs(truth["object"]).T
        affine = truth["affine"]
    i, j, k = np.nonzero(inside)
    squares = np.ravel_multi_index((k, j // block, i // block), inside.shape[::-1])
    labels = np.zeros(inside.shape, np.int16)
    labels[inside] = 1 + np.unique(squares, return_inverse=True)[1]
    nib.save(nib.Nifti1Image(labels, affine), folder / "atlas.nii")
    names = [f"Area_{number}" for number in range(1, labels.max() + 1)]
    names[labels.max() // 2] = MARKUP
    write_table(folder / "names.tsv", ("index", "name"), list(enumerate(names, 1)))
    return path, {"atlas": folder / "atlas.nii", "atlas_names": folder / "names.tsv"}


def columns_of(path):
    """A written table, with numbers where a column has them."""
    table = read_table(path)
    words = {"n/a": "nan", "true": "1", "false": "0"}
    columns = {}
    for name, cells in zip(table.columns, zip(*table.rows, strict=True), strict=True):
        if name.startswith("region") or name == "obtained":
            columns[name] = np.array(cells)
        else:
            columns[name] = np.array([words.get(each, each) for each in cells], float)
    return columns


def embedded(report):
    return json.loads(re.search(r'id="data"[^>]*>(.*?)</script>', report, re.DOTALL)[1])
