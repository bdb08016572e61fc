"""A task's results, as Python users get them."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ammust import Composition, InputError, Operator
from ammust.lazy import xr
from analysis.files.tables import listed
from analysis.task.activation import TaskResult
from analysis.task.summary import finding

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Activation:
    """The first-level model of a task, which `Audit.activation` gives. A contrast is chosen by its
    label, such as "facesMinusHouses", or by its expression.

    Parameters
    ----------
    result : TaskResult
        The fitted model. The audit supplies it.
    """

    def __init__(self, result: TaskResult) -> None:
        self._result = result

    @property
    def design(self) -> xr.DataArray:
        """The modelled responses, as (time, condition), with the times in seconds."""
        design = self._result.design
        coords = {"time": design.times, "condition": list(design.events.conditions)}
        return xr.DataArray(design.regressors, coords, ("time", "condition"))

    @property
    def maps(self) -> xr.Dataset:
        """Over (contrast, slice, y, x): `effect` in percent of the mean, its `variance`, `t`, `z`,
        `p`, `q` and `cluster`. Where they are known: `thermal_share`, `leakage_could_explain`,
        `complex_effect`, `complex_z` and `complex_q`."""
        return self._result.voxels.maps

    @property
    def regions(self) -> xr.Dataset | None:
        """The model of the first set of regions, over (contrast, region); None without regions."""
        return self._result.regions[0] if self._result.regions else None

    @property
    def chain(self) -> Operator:
        """Every step from the run's magnitudes to the maps of `effect`. The fit is the last."""
        return Composition([*self._result.steps, self._result.voxels.operator])

    def clusters(self, contrast: str | None = None) -> xr.Dataset:
        """The clusters of active voxels, with the source of each suspect.

        Parameters
        ----------
        contrast : str, optional
            By default the first.

        Returns
        -------
        xarray.Dataset
            Over `cluster`, from the highest peak down.
        """
        return self._result.voxels.clusters[self._label(contrast)]

    def plot(self, contrast: str | None = None) -> Figure:
        """Draw the active voxels on the mean image, with an outline around the suspects.

        Parameters
        ----------
        contrast : str, optional
            By default the first.

        Returns
        -------
        matplotlib.figure.Figure
            The slices of the strongest clusters and suspects.
        """
        from analysis.report.activation import activation_figure

        return activation_figure(self._result, self._label(contrast))

    def _label(self, name: str | None) -> str:
        contrasts = self._result.design.contrasts
        for each in contrasts:
            if name in (None, each.label, each.expression):
                return each.label
        labels = listed([each.label for each in contrasts])
        raise InputError(f"The audit has no contrast {name!r}. It has {labels}.")

    def __repr__(self) -> str:
        result = self._result
        return "\n".join(
            finding(each.expression, result.voxels.figures[each.label], result.basis)
            for each in result.design.contrasts
        )
