"""Filtering time series by frequency."""

import numpy as np
from scipy import linalg, sparse

from ammust.arrays import Array, multiply_axis
from ammust.errors import InputError
from ammust.isomorphism import Sparse
from ammust.lazy import fft
from ammust.operators.separable import Separable
from ammust.operators.temporal.butterworth import impulse_response
from ammust.space import Space


class BandPass(Separable):
    """A Butterworth filter, run forwards and backwards along `time`, as SciPy's `sosfiltfilt` does.

    Away from the ends of the run, y(f) = |H(f)|² x(f), with H the filter's response.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    repetition_time : float
        Seconds between frames.
    high_pass, low_pass : float, optional
        Frequencies above the first and below the second are kept, in Hz.
    order : int
        The order of the filter.
    padding : {"odd", "constant"}
        How each end is continued: by its point reflection as in nilearn, or by its last value as in
        XCP-D.
    """

    def __init__(
        self,
        space: Space,
        repetition_time: float,
        high_pass: float | None = None,
        low_pass: float | None = None,
        order: int = 5,
        padding: str = "odd",
    ) -> None:
        super().__init__(space, space)
        self.repetition_time, self.high_pass, self.low_pass = repetition_time, high_pass, low_pass
        self._axis, frames = space.axis("time"), space["time"]
        edges = _checked_edges(repetition_time, high_pass, low_pass)
        if order < 0 or order % 1:
            raise InputError(f"The order of a filter is a whole number, such as 5, not {order}.")
        if padding not in ("odd", "constant"):
            raise InputError(f"The filter's padding is odd or constant, not {padding!r}.")
        self.order, self.padding = order, padding
        self._margin = 3 * (order * len(edges) + 1) if padding == "odd" else frames - 1
        if frames <= self._margin:
            raise InputError(
                f"This filter needs more than {self._margin} frames, and there are {frames}. "
                "Leave it out, or use a longer run."
            )
        self._padding = _continued(frames, self._margin, padding)
        lowest, highest = (each and each * repetition_time for each in (high_pass, low_pass))
        self._response = impulse_response(order, lowest, highest, frames + 2 * self._margin)
        # The filter starts as if its first value had always been there. This is that past's echo.
        of_constant = float(high_pass is None or not order)
        self._echo = of_constant - np.cumsum(self._response)
        self._spectrum = fft.fft(self._response, fft.next_fast_len(2 * len(self._response) - 1))

    def _from_rest(self, series: Array) -> Array:
        spectra = fft.fft(series.astype(complex, copy=False), len(self._spectrum))
        spectra *= self._spectrum
        return fft.ifft(spectra, overwrite_x=True)[..., : series.shape[-1]]

    def _apply(self, data: Array) -> Array:
        series = multiply_axis(self._padding, np.moveaxis(data, self._axis + 1, -1), -1)
        for _ in range(2):
            series = (self._from_rest(series) + series[..., :1] * self._echo)[..., ::-1]
        return np.moveaxis(series[..., self._margin : -self._margin], -1, self._axis + 1)

    def _apply_transpose(self, data: Array) -> Array:
        margins = [(0, 0)] * (data.ndim - 1) + [(self._margin, self._margin)]
        series = np.pad(np.moveaxis(data, self._axis + 1, -1), margins)
        for _ in range(2):
            first = series[..., ::-1] @ self._echo
            series = self._from_rest(series)[..., ::-1]
            series[..., 0] += first
        return np.moveaxis(multiply_axis(self._padding.T, series, -1), -1, self._axis + 1)

    def _axis_matrices(self) -> dict[int, Sparse]:
        one_way = linalg.toeplitz(self._response, np.zeros(len(self._response)))
        one_way[:, 0] += self._echo
        whole = one_way[::-1] @ (one_way[::-1] @ self._padding)
        return {self._axis: sparse.csr_array(whole[self._margin : -self._margin])}


def _checked_edges(period: float, high_pass: float | None, low_pass: float | None) -> list[float]:
    if not 0 < period < np.inf:
        raise InputError(f"The repetition time must be above 0 s, not {period}.")
    edges, nyquist = [each for each in (high_pass, low_pass) if each is not None], 0.5 / period
    if not edges:
        raise InputError("A filter needs a frequency. Give high_pass, low_pass or both.")
    for edge in edges:
        if not 0 < edge < nyquist:
            raise InputError(
                f"The filter's edge at {edge:g} Hz must lie between 0 and the Nyquist frequency, "
                f"which is {nyquist:.4g} Hz at a repetition time of {period:g} s. Give edges in "
                "Hz within that range, or check the repetition time."
            )
    if edges != sorted(set(edges)):
        raise InputError(
            f"No frequency is both above the high pass ({high_pass:g} Hz) and below the low pass "
            f"({low_pass:g} Hz). The high pass is the lower edge, such as 0.01 to a low pass's 0.1."
        )
    return edges


def _continued(frames: int, margin: int, padding: str) -> Sparse:
    """x[−n] = 2 x[0] − x[n] or else x[0], and likewise at the other end."""
    times = np.arange(-margin, frames + margin)
    nearest, identity = times.clip(0, frames - 1), sparse.eye_array(frames, format="csr")
    if padding == "constant":
        return sparse.csr_array(identity[nearest])
    return sparse.csr_array(2 * identity[nearest] - identity[2 * nearest - times])
