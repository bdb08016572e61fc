"""The correlation of two regions' signals, which their thermal noise shrinks.

With s the observed covariance and c the thermal one, it is
(s_ab − c_ab) / √((s_aa − c_aa)(s_bb − c_bb)).
"""

import numpy as np

from ammust.arrays import Array, divide_or_zero

_Z = 1.959964
# Below this share of signal in its variance, a region is nearly all noise.
_LEAST_SIGNAL = 0.1


def disattenuated(
    observed: Array, noise: Array, error: Array, overlap: Array, degrees: float
) -> dict[str, Array]:
    """The value and its 95% interval, from covariance matrices.

    `error` is the variance of `noise`. `overlap` is that of a correlation of independent series
    with these regions' spectra, and `degrees` those of white noise.
    """
    scale = divide_or_zero(1.0, np.sqrt(np.outer(*[np.diag(observed)] * 2)))
    observed, noise, error = observed * scale, noise * scale, error * scale**2
    share, own_error = np.diag(noise), np.diag(error).clip(0)
    is_known = 1 - share > np.maximum(
        _LEAST_SIGNAL, 2 * np.sqrt(2 * share**2 / degrees + own_error)
    )
    signal = np.where(is_known, 1 - share, np.nan)
    both = np.sqrt(np.outer(signal, signal))
    value = ((observed - noise) / both).clip(-1, 1)
    # The rest is in units of the signals' variances, and follows from the first-order change.
    one, other, shared = (share / signal)[:, None], (share / signal)[None], noise / both
    free = 1 - value**2
    crossed = free * ((one + other) - 2 * value * shared) / degrees
    of_noise = (
        one * other
        + shared**2 * (1 + value**2)
        + value**2 * (one**2 + other**2) / 2
        - 2 * value * shared * (one + other)
    ) / degrees
    doubt = np.sqrt(own_error) / signal
    of_estimate = error / both**2 + (value / 2 * np.add.outer(doubt, doubt)) ** 2
    rest = (crossed + of_noise + of_estimate).clip(0)
    of_signals = ((overlap - (1 - both**2) / degrees) / both**2).clip(1 / degrees)
    fisher, reach = np.arctanh(value.clip(-0.9999, 0.9999)), _Z * np.sqrt(of_signals)
    low, high = (
        np.hypot(np.tanh(fisher + side * reach) - value, _Z * np.sqrt(rest)) for side in (-1, 1)
    )
    return {
        "disattenuated": value,
        "disattenuated_low": (value - low).clip(-1),
        "disattenuated_high": (value + high).clip(max=1),
    }
