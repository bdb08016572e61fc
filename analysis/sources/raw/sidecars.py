"""The BIDS fields of a series."""

from typing import Any

import numpy as np

from recon import Scan
from recon.data.acquisition import EchoTrain


def acquisition_fields(scan: Scan, written: Scan | None = None) -> dict[str, Any]:
    """What the raw file gives, for NIfTI axes i, j, k of readout, phase and slice.

    `written` has the grid of the series, where a user's steps changed it.
    """
    written = written or scan
    timing, period, grid = written.timing, scan.repetition_time, written.grid
    fields: dict[str, Any] = {
        "RepetitionTime": period,
        "EchoTime": timing.echo_time,
        "DwellTime": scan.dwell_time_us and round(scan.dwell_time_us / 1e6, 12),
        "ParallelReductionFactorInPlane": scan.reduction,
        "MultibandAccelerationFactor": scan.multiband and scan.multiband.factor,
    }
    if timing.phase_sign:
        fields["PhaseEncodingDirection"] = "j" if timing.phase_sign > 0 else "j-"
    else:
        fields["PhaseEncodingAxis"] = "j"
    # Slice times contradict a shorter `tr`, and BIDS refuses that.
    if timing.slice_times and period and max(timing.slice_times) < period:
        fields |= {"SliceTiming": list(timing.slice_times), "SliceEncodingDirection": "k"}
    if per_row := _time_per_row(scan.raw.echo_train):
        # BIDS counts the rows of the image, which phase oversampling makes fewer than the grid's.
        spacing = per_row * grid.rows / grid.image_rows
        fields["EffectiveEchoSpacing"] = round(spacing, 12)
        fields["TotalReadoutTime"] = round(spacing * (grid.image_rows - 1), 12)
    return {key: value for key, value in fields.items() if value is not None}


def _time_per_row(train: EchoTrain | None) -> float | None:
    """Acceleration and interleaved shots cross several rows with each echo."""
    if train is None or train.echo_spacing is None or train.shots is None or train.echoes is None:
        return None
    rows = np.flatnonzero(train.shots == 0)
    echoes = int(np.ptp(train.echoes[rows])) if len(rows) else 0
    return train.echo_spacing / round(int(np.ptp(rows)) / echoes) if echoes else None
