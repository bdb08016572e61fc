"""A block task: faces and houses alternate with rest, and a few voxels respond to the faces."""

from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array
from recon.data.haemodynamics import bold_response
from recon.simulation.settings import BLOCKS_PER_CYCLE, Simulation

PATCH_SIDE = 4
# Clear of the networks, with aliases inside the head at any acceleration. In RAS mm.
_USUAL_PLACE = (35.0, -40.0)


@dataclass(frozen=True, eq=False)
class Task:
    """`activation` is each voxel's change in a long block over its intensity, as (slice, y, x).
    `response` is its time series at the time of each slice, as (frame, slice)."""

    onsets: Array
    duration: float
    conditions: tuple[str, ...]
    activation: Array
    response: Array

    def change(self, frame: int) -> Array:
        return self.activation * self.response[frame, :, None, None]

    def events_table(self) -> str:
        """As BIDS has it."""
        lines = ["onset\tduration\ttrial_type\n"]
        for onset, condition in zip(self.onsets, self.conditions, strict=True):
            lines.append(f"{onset:.10g}\t{self.duration:.10g}\t{condition}\n")
        return "".join(lines)


def simulated_task(settings: Simulation, is_object: Array) -> Task:
    block = settings.task_block
    onsets = np.arange(block, settings.frames * settings.tr, BLOCKS_PER_CYCLE / 2 * block)
    conditions = tuple("houses" if number % 2 else "faces" for number in range(len(onsets)))

    stack = settings.stack
    turns = np.argsort(stack.excitation_order) / len(stack.excitation_order)
    slice_times = np.tile(turns, settings.multiband)
    times = (np.arange(settings.frames)[:, None] + slice_times) * settings.tr
    faces = onsets[::2]
    response = bold_response(times, faces, np.full(len(faces), block), np.ones(len(faces)))

    activation = np.zeros(is_object.shape)
    for column, row, index in settings.task_voxel or [_usual_voxel(settings)]:
        top, left = (max(0, int(each) - PATCH_SIDE // 2) for each in (row, column))
        activation[index, top : top + PATCH_SIDE, left : left + PATCH_SIDE] = 1
    activation *= settings.task_amplitude * is_object
    return Task(onsets, block, conditions, activation, response)


def _usual_voxel(settings: Simulation) -> tuple[int, int, int]:
    index = settings.slices // 2
    points = settings.stack.points_as_if_axial[index, ..., :2]
    distances = np.linalg.norm(points - _USUAL_PLACE, axis=-1)
    row, column = np.unravel_index(distances.argmin(), distances.shape)
    return int(column), int(row), index
