"""What the HDF5 and stream forms of ISMRMRD share: the meaning of an acquisition's header."""

from abc import abstractmethod
from dataclasses import replace
from pathlib import Path

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from ammust.errors import describe_bytes
from recon.readers.assembly.lines import IMAGE, LINE, REVERSED, SHAPE, LineFile, roles

NOISE, CALIBRATION, CALIBRATION_AND_IMAGING, BACKWARDS = 19, 20, 21, 22
PHASE_CORRECTION, DUMMY = 24, 27
_FEEDBACK = (23, 26, 28)
_SURFACE_COIL, _SIEMENS_CENTRE_LINE = 29, 5
# The last two are phase stabilisation.
_UNUSED = (DUMMY, 30, 31)
_COMPRESSED = (53, 54, 55, 56)
_FIELDS = {
    "time": "acquisition_time_stamp", "samples": "number_of_samples", "coils": "active_channels",
    "discard_pre": "discard_pre", "discard_post": "discard_post", "centre_sample": "center_sample",
    "encoding": "encoding_space_ref", "dwell_us": "sample_time_us",
}  # fmt: skip
_COUNTERS = {
    "line": "kspace_encode_step_1", "partition": "kspace_encode_step_2", "echo": "contrast",
    **{name: name for name in ("average", "slice", "phase", "repetition", "set", "segment")},
}  # fmt: skip


class MrdLines(LineFile):
    format = "ISMRMRD"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._wants_gain: list[Array] = []

    @abstractmethod
    def _heads(self, numbers: Array) -> Array: ...

    @abstractmethod
    def _trajectories(self, numbers: Array, length: int) -> Array: ...

    def poses(self, numbers: Array) -> tuple[Array, Array]:
        heads = self._heads(numbers)
        directions = [heads[f"{each}_dir"] for each in ("read", "phase", "slice")]
        return heads["position"], np.stack(directions, 1)

    def trajectory(self, numbers: Array) -> Array | None:
        axes = self._heads(numbers)["trajectory_dimensions"]
        if axes.min() < 2 or np.ptp(axes):
            return None
        samples = self.shared(numbers, "samples")
        return self._trajectories(numbers, samples * int(axes[0])).reshape(
            len(numbers), samples, -1
        )

    def _interpret(self) -> None:
        self._sort_surface_coil_lines()
        self._fit_readouts_of_epi()

    def _sort_surface_coil_lines(self) -> None:
        """Flag 29 marks a scan of its own. But siemens_to_ismrmrd also puts it on imaging lines,
        which then leave gaps among the others and repeat none of them."""
        table, flagged = self.table, np.concatenate(self._wants_gain)
        if not (flagged := flagged & (table["role"] & ~np.uint8(REVERSED) > 0)).any():
            return
        keys = table[["role", "line", "slice", "echo", "repetition"]]
        own, others = flagged & self.having(IMAGE), ~flagged & self.having(IMAGE)
        repeats = len(np.unique(keys[own | others])) < len(np.unique(keys[others])) + own.sum()
        if others.any() and (repeats or len(np.unique(table[own | others][list(SHAPE)])) > 1):
            table["role"][flagged] = 0
        elif others.any() and own.any():
            self.warnings.append(
                f"{own.sum()} imaging lines have flag 29 (surface-coil correction), by which "
                "Siemens asks for a gain for each coil. The file lacks those gains, so the lines "
                "are used as they are. Look at the image."
            )
        else:
            self.assumptions.append("The lines with flag 29 are taken as ordinary ones.")

    def _check_claim(self, claimed: float) -> None:
        if claimed > (size := self.path.stat().st_size):
            raise InputError(
                f"The headers of {self.path.name} claim {describe_bytes(claimed)} of data, but the "
                f"file has {describe_bytes(size)}. Copy or export it again."
            )

    def _lines(self, heads: Array, lengths: Array, offsets: Array | int) -> Array:
        flags = heads["flags"].copy()

        def flagged(*numbers: int) -> Array:
            return flags & np.uint64(sum(1 << (each - 1) for each in numbers)) != 0

        if flagged(*_COMPRESSED).any():
            raise InputError(f"{self.path.name} holds compressed readouts. Export it uncompressed.")
        table = np.zeros(len(heads), LINE)
        for ours, theirs in _FIELDS.items():
            table[ours] = heads[theirs]
        for ours, theirs in _COUNTERS.items():
            table[ours] = heads["idx"][theirs]
        table["offset"] = offsets
        if self.header.is_siemens:
            table["centre_line"] = heads["idx"]["user"][:, _SIEMENS_CENTRE_LINE]
        self._wants_gain.append(flagged(_SURFACE_COIL))
        table["role"] = roles(
            noise=flagged(NOISE),
            navigator=flagged(PHASE_CORRECTION),
            calibration=flagged(CALIBRATION),
            calibration_and_image=flagged(CALIBRATION_AND_IMAGING),
            single_band=False,
            is_reversed=flagged(BACKWARDS),
            feedback=flagged(*_FEEDBACK),
            unused=flagged(*_UNUSED) | (lengths == 0),
        )
        wrong = np.flatnonzero(2 * table["coils"].astype(int) * table["samples"] != lengths)
        if len(wrong):
            line = table[wrong[0]]
            raise InputError(
                f"An acquisition of {self.path.name} claims {line['coils']} coils of "
                f"{line['samples']} samples, but holds {lengths[wrong[0]] // 2} in all. Export it "
                "again."
            )
        return table

    def _fit_readouts_of_epi(self) -> None:
        """An EPI header may give the matrix after regridding, which the samples oversample."""
        encodings = list(self.header.encodings)
        for index, encoding in enumerate(encodings):
            if encoding.trajectory != "epi":
                continue
            own = self.table["encoding"] == index
            line = self.table[
                np.argmax(own & self.having(IMAGE) if self.having(IMAGE).any() else own)
            ]
            samples = int(line["samples"]) - int(line["discard_pre"]) - int(line["discard_post"])
            if samples > (x := encoding.x).encoded:
                wider = x.encoded_fov * samples / x.encoded
                # Unless the image's own voxels show that the field of view is that of the samples.
                if x.has_fov and round(x.recon * x.encoded_fov / x.recon_fov) == samples:
                    wider = x.encoded_fov
                x = replace(x, encoded=samples, encoded_fov=wider, recon=x.recon or x.encoded)
                encodings[index] = replace(encoding, x=x)
        self.header = replace(self.header, encodings=tuple(encodings))
