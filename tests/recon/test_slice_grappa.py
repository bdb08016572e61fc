from functools import cache

import numpy as np
import pytest

import ammust as am
import recon
from recon.chains import encoding_chain
from recon.data.acquisition import Multiband
from tests.recon.multiband_scans import scan_of, summed_kspace
from tests.support import (
    assert_close,
    random_complex,
    relative_error,
    small_head,
    to_images,
    to_kspace,
)

COILS, COLUMNS, NOISE = 8, 16, 0.002


@cache
def fitted(rows, step, shift, leak_block=True):
    """Two slices whose coils are turned against each other, and a model of their sum."""
    image, maps = small_head(rows, COLUMNS, COILS)
    images = np.stack([image, image[::-1, ::-1] * 0.8])
    maps = np.stack([maps, np.roll(maps, 1, axis=0) * np.exp(1j * np.arange(COILS))[:, None, None]])
    coil_images, multiband = maps * images[:, None], Multiband(((0, 1),), shift)
    noise = NOISE * random_complex(np.random.default_rng(0), *coil_images.shape)
    kspace, reference = summed_kspace(coil_images, multiband)[None], to_kspace(coil_images) + noise
    scan = scan_of(kspace, range(1 % step, rows, step), multiband, reference)
    method = recon.SliceGrappa(
        sensitivities=maps, noise=2 * NOISE**2 * np.eye(COILS), leak_block=leak_block
    )
    return method.fit(scan), images, maps


def convolved(kernel, kspace):
    return sum(
        np.einsum("dc,cyx->dyx", kernel.weights[:, :, i, j], np.roll(kspace, (-y, -x), (1, 2)))
        for i, y in enumerate(kernel.lines)
        for j, x in enumerate(kernel.columns)
    )


PROTOCOLS = [(24, 1, 1 / 2), (24, 2, 1 / 4), (26, 2, 1 / 6), (25, 2, 1 / 4)]


@pytest.mark.parametrize(("rows", "step", "shift"), PROTOCOLS)
def test_the_chain_equals_both_kernels_applied_in_kspace(rows, step, shift):
    model, _, maps = fitted(rows, step, shift)
    pattern = model.scan.patterns[0]
    frame = random_complex(np.random.default_rng(1), *model.scan.frame_space(pattern).shape)
    summed = np.zeros((COILS, rows, COLUMNS), complex)
    summed[:, pattern.indices] = np.einsum("dc,cyx->dyx", model.whitener, frame[0])
    for band, kernel in enumerate(model.slice_kernels((0, 1), step)):
        back = np.exp(2j * np.pi * band * shift * (np.arange(rows) - rows // 2))[:, None]
        filled = to_images(convolved(model.kernel(band, step), convolved(kernel, summed * back)))
        white = np.einsum("dc,cyx->dyx", model.whitener, maps[band])
        expected = (white.conj() * filled).sum(axis=0) / (np.abs(white) ** 2).sum(axis=0)
        assert_close(model.apply(pattern, frame)[band], expected, 1e-5)


@pytest.mark.parametrize(("rows", "step", "shift"), PROTOCOLS)
@pytest.mark.parametrize("leak_block", [False, True])
def test_the_slices_come_apart(rows, step, shift, leak_block):
    model, images, _ = fitted(rows, step, shift, leak_block)
    # Where R does not divide the rows, GRAPPA cannot fill the two lines that meet at the edges.
    lines = slice(1, -1) if rows % step else slice(None)
    result = to_kspace(model.reconstruct(model.scan).values[0])
    assert relative_error(result[:, lines], to_kspace(images)[:, lines]) < 0.05


@pytest.mark.parametrize("step", [1, 2])
def test_leak_blocking_lowers_what_one_slice_alone_puts_into_the_other(step):
    leaks = []
    for leak_block in (False, True):
        model, images, maps = fitted(24, step, 1 / 2 / step, leak_block)
        pattern, alone = model.scan.patterns[0], images * [[[1]], [[0]]]
        result = model.apply(pattern, to_kspace(maps[:1] * images[0])[:, :, pattern.indices])
        response = model.linearise(pattern) @ encoding_chain(model.scan, pattern, maps)
        assert_close(response.apply(alone), result, 1e-6)
        leaks.append(np.linalg.norm(result[1]) / np.linalg.norm(images[0]))
    assert leaks[1] < leaks[0] / 2


def test_refusals_name_their_remedy():
    scan = scan_of(np.ones((1, 1, 4, 8, 8)), range(8), Multiband(((0, 1),)))
    with pytest.raises(am.InputError, match="0 adjacent single-band reference lines"):
        recon.SliceGrappa().fit(scan)
    with pytest.raises(am.InputError, match="odd number"):
        recon.SliceGrappa(slice_kernel=4)
    with pytest.raises(am.InputError, match="sense` or slice-grappa"):
        recon.Grappa().fit(fitted(24, 2, 1 / 4)[0].scan)
