"""The methods' rows of the speed table.

Each function gives two callables to time, ours and its peer, and one that describes their errors.
Beside BART a fourth only starts the program and passes its files, to be taken off its time.
"""

from functools import cache

import ducc0
import numpy as np
from peers import Bart, error, scratch, zero_filled
from scipy import fft

import recon
from ammust import CoilCovariance
from ammust.operators.fourier import centred_fft
from ammust.threads import thread_count
from recon.calibration.sensitivities import find_sensitivities

COILS, SNR, ACCELERATION = 8, 40, 4
PICS_WEIGHTS = (0.002, 0.004, 0.008, 0.016)
NLINV_STEPS = 8
GRAPPA_FRAMES = 100


@cache
def _series(frames: int = 490) -> tuple[recon.Scan, np.ndarray, np.ndarray]:
    """A run of 96 × 96 at R = 3, its samples in memory, and its true magnitude."""
    path = scratch() / "run.h5"
    settings = recon.Simulation(
        matrix=(96, 96), coils=COILS, frames=frames, acceleration=3, networks=0
    )
    with np.load(recon.simulate(path, settings)) as saved:
        truth = np.abs(saved["object"]) * np.linalg.norm(saved["sensitivities"], axis=1)
    scan = recon.read(path)
    return scan, scan.kspace().values, truth


@cache
def _slice() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Full k-space of 256 × 256, its noise covariance, and its true magnitude.

    The noise is white, because BART takes it to be.
    """
    settings = recon.Simulation(matrix=(256, 256), coils=COILS, frames=1, acceleration=1)
    with np.load(recon.simulate(scratch() / "slice.h5", settings)) as saved:
        images = saved["object"][0] * saved["sensitivities"][0]
    truth = np.linalg.norm(images, axis=0)
    sigma = np.median(truth[truth > 0.1 * truth.max()]) / SNR
    noise = np.random.default_rng(0).normal(0, sigma, (*images.shape, 2)) @ [1, 1j]
    kspace = (centred_fft(images, (-2, -1)) + noise).astype(np.complex64)
    return kspace, 2 * sigma**2 * np.eye(COILS), truth


def _undersampled(**sampling) -> recon.Scan:
    scan = recon.read(_slice()[0], axes="coil,y,x", domain="kspace")
    return scan.accelerated(ACCELERATION, **sampling)


def _image(method: recon.Method, scan: recon.Scan) -> np.ndarray:
    return method.fit(scan).reconstruct(scan).values[0, 0]


def _on_series(method: recon.Method):
    scan, samples, _ = _series()
    model = method.fit(scan)
    return lambda: model.apply(scan.patterns[0], samples)


def sense(transform=lambda data: fft.ifft2(data, workers=thread_count())):
    (_, samples, truth), ours = _series(), _on_series(recon.Sense())
    return (
        ours,
        lambda: transform(samples),
        lambda: f"{error(ours(), truth):.4f}; the FFT does not unfold",
    )


def sense_beside_ducc():
    """The FFT that we use ourselves, which is faster than SciPy's."""
    return sense(lambda data: ducc0.fft.c2c(data, (3, 4), forward=False, nthreads=thread_count()))


def ml_sense():
    ours, peer, truth = _on_series(recon.MlSense()), _on_series(recon.Sense()), _series()[2]
    return ours, peer, lambda: f"{error(ours(), truth):.4f} against {error(peer(), truth):.4f}"


def grappa():
    """Both fit once. pygrappa only fills k-space, where our time includes the image."""
    from pygrappa import mdgrappa

    scan, samples, truth = _series()
    samples, pattern = samples[:GRAPPA_FRAMES], scan.patterns[0]
    kspace = np.zeros((len(samples), COILS, 96, 96), np.complex64)
    kspace[:, :, pattern.indices] = samples[:, 0]
    calibration, filled = scan.calibration.kspace[0], np.empty_like(kspace)

    def ours() -> np.ndarray:
        return recon.Grappa().fit(scan).apply(pattern, samples)

    def peer() -> None:
        weights = None
        for index, frame in enumerate(kspace):
            filled[index], weights = mdgrappa(
                frame, calibration, coil_axis=0, weights=weights, ret_weights=True
            )

    def errors() -> str:
        theirs = np.linalg.norm(centred_fft(filled, (-2, -1), inverse=True), axis=1)
        return f"{error(ours(), truth):.4f} against {error(theirs, truth[0]):.4f}"

    return ours, peer, errors


def _beside_bart(ours, bart: Bart, command: str):
    """Each image gets the scale that fits best, as BART's own is arbitrary."""

    def errors() -> str:
        both = (error(each, _slice()[2], rescale=True) for each in (ours(), bart.read("image")))
        return "{:.4f} against {:.4f}".format(*both)

    return ours, lambda: bart.run(command), errors, lambda: bart.run("copy k copied")


def nlinv(**settings):
    kspace, noise, _ = _slice()
    scan = _undersampled(keep_calibration=True)
    bart = Bart(k=zero_filled(kspace, scan.patterns[0].lines))
    command = f"nlinv -i{NLINV_STEPS} k image"
    method = recon.Nlinv(noise=noise, **settings)
    return _beside_bart(lambda: _image(method, scan), bart, command)


def nlinv_with_wider_coils():
    """BART has its best number of steps, so this row tunes one setting of ours too."""
    return nlinv(coil_bandwidth=4)


def sparse():
    """Both get BART's maps. BART gets the best of four weights; ours has its default."""
    kspace, noise, truth = _slice()
    scan = _undersampled(sampling="variable-density")
    bart = Bart(full=kspace, k=zero_filled(kspace, scan.patterns[0].lines))
    method = recon.SparseSense(
        noise=noise, sensitivities=bart.result("ecalib -m1 full maps"), sensitivity_axes="coil,y,x"
    )
    command = min(
        (f"pics -S -l1 -r{weight} k maps image" for weight in PICS_WEIGHTS),
        key=lambda each: error(bart.result(each), truth, rescale=True),
    )
    return _beside_bart(lambda: _image(method, scan), bart, command)


def espirit():
    """The error is that of our SENSE with each set of maps."""
    kspace, noise, truth = _slice()
    scan = _undersampled()
    bart = Bart(k=zero_filled(kspace, scan.calibration.lines))

    def ours() -> np.ndarray:
        return find_sensitivities(scan, "espirit", CoilCovariance(noise))[0][0]

    def error_with(maps: np.ndarray) -> float:
        method = recon.Sense(noise=noise, sensitivities=maps, sensitivity_axes="coil,y,x")
        return error(_image(method, scan), truth)

    return (
        ours,
        lambda: bart.run("ecalib -m1 k maps"),
        lambda: f"{error_with(ours()):.4f} against {error_with(bart.read('maps')):.4f}",
        lambda: bart.run("copy k copied"),
    )
