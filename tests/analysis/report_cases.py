"""Small audits for the tests of the report."""

import json
import re
from dataclasses import replace

import numpy as np
import xarray as xr

import ammust as am
import analysis
import recon
from analysis.report.page import noise_sections, render_report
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


def random_connectivity(names):
    """Every second pair is suspect."""
    rng, dims = np.random.default_rng(1), ("region_a", "region_b")
    numbers = ("observed", "induced", "corrected", "q", "q_uncorrected", "leakage")
    tables = {name: rng.uniform(-0.4, 0.4, (len(names),) * 2) for name in numbers}
    tables = {name: (each + each.T) for name, each in tables.items()}
    tables |= {name: tables[name] ** 8 for name in ("q", "q_uncorrected")}
    odd = np.add.outer(*[range(len(names))] * 2) % 2 == 1
    tables |= {"only_uncorrected": odd, "leakage_could_explain": odd & (tables["leakage"] > 0.3)}
    return xr.Dataset(
        {name: (dims, each) for name, each in tables.items()}, dict.fromkeys(dims, names)
    )


def report_of(audit, connectivity=None):
    source, summary = audit._results.run, audit.summary | {"seeds": []}
    values = summary | raw_section(source, summary) | {"viewer": make_viewer(source.noisy, [])}
    return render_report(
        noise_sections(source.noisy, source.series, audit.gfactor, connectivity, values)
    )


def embedded(report):
    return json.loads(re.search(r'id="data"[^>]*>(.*?)</script>', report, re.DOTALL)[1])
