"""`chart`: the abscissa on a grid of two parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from .. import _plots as plots
from .._inference.display import Block, Printed
from .._jax.arrays import as_floats, on_host
from .._model.model import Model
from . import _findings as findings
from ._alerts import warn
from ._equilibrium import Equilibrium, warn_of_assumptions
from ._steady import LinearEquation
from ._varied import VariedModel, deciding_roots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMBERS_AT_ONCE = 2**22
"""The most entries of linearisations that are held in memory together."""


@dataclass(frozen=True, repr=False, eq=False)
class Chart(Printed):
    """The result of `stability.chart`.

    Attributes:
        grid: The values of the two parameters, by name.
        abscissa: With a row for each value of the first, and a column for each of the second. It is
            negative where the equilibrium is stable, and NaN where there is none.
    """

    grid: dict[str, Float[np.ndarray, " values"]]
    abscissa: Float[np.ndarray, "first second"]

    def plot(
        self,
        path: plots.Path = None,
        *,
        xlabel: str | None = None,
        ylabel: plots.Labels = None,
        log: plots.Log = False,
        ax: plots.Panels = None,
    ) -> "Figure":
        """Draw the abscissa and the boundary of stability, with the first parameter across.

        The arguments are those of `delayjax.Fit.plot`.
        """
        options = plots.PlotOptions(path, xlabel, ylabel, log, ax)
        return plots.chart_figure(self.grid, self.abscissa, options)

    def _report(self) -> list[Block]:
        stable = np.sum(self.abscissa < 0)
        names = " and ".join(self.grid)
        return [f"Stability over {names}: stable at {stable} of {self.abscissa.size} points"]


def _read_grid(grid: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    if not isinstance(grid, Mapping) or len(grid) != 2:
        raise ValueError(f"chart needs a dict of two parameters with their values, got {grid!r}.")
    axes = {name: np.array(as_floats(values, name)) for name, values in grid.items()}
    for name, values in axes.items():
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            raise ValueError(f'The values of "{name}" must be a row of finite numbers.')
    return axes


def _in_chunks(varied: VariedModel, points: np.ndarray, guess: PyTree | None) -> np.ndarray:
    """The points in chunks that fit in memory.

    The first points are repeated to fill the last chunk, so that one program serves all.
    """
    shapes = jax.eval_shape(lambda: varied.equilibria(points[:1], guess)).linear
    numbers_per_point = shapes.past.size + shapes.present.size
    chunk_size = min(max(_NUMBERS_AT_ONCE // numbers_per_point, 1), len(points))
    n_chunks = math.ceil(len(points) / chunk_size)
    return np.resize(points, (n_chunks, chunk_size, 2))


def _has_conserved_quantity(equilibria: Equilibrium) -> bool:
    """Whether some equilibria were found, and all of those have a singular Jacobian."""
    isolated = equilibria.isolated[equilibria.found]
    return bool(isolated.size and not isolated.any())


def _with_nan_where_unusable(equilibria: Equilibrium) -> LinearEquation:
    """The linearisations, marked as invalid where no smooth equilibrium was found."""
    usable = equilibria.found & equilibria.smooth
    present = np.where(usable[:, None, None], equilibria.linear.present, np.nan)
    return equilibria.linear._replace(present=present)


def chart(model: Model, grid: Mapping[str, ArrayLike], at: PyTree | None = None) -> Chart:
    """The abscissa at every pair of values of two parameters.

    Args:
        model: The equation and its parameters.
        grid: The two parameters, named as in the `free` of a fit, each with its values.
        at: A guess of the equilibrium, for all points; by default the initial state.

    Raises:
        ValueError: If a name isn't that of one number, or its values aren't a finite row.
        TypeError: Under `jit` or `vmap`.

    Warns:
        UserWarning: If some points have no equilibrium near the guess.

    Example:
        >>> grid = {"delay": np.linspace(1, 20, 40), "decay": np.linspace(0.02, 0.18, 30)}
        >>> dj.stability.chart(MackeyGlass(), grid).plot("chart.png")
    """
    axes = _read_grid(grid)
    varied = VariedModel.of(model, list(axes))
    if on_host(varied.arrays) is None:
        raise TypeError("chart can't run under jit or vmap. Use jax.vmap of stability.abscissa.")
    mesh = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1)
    points = mesh.reshape(-1, 2)

    abscissas = []
    conserved = False
    for index, chunk in enumerate(_in_chunks(varied, points, at)):
        equilibria = jax.tree.map(np.asarray, varied.equilibria(chunk, at))
        if index == 0:
            warn_of_assumptions(equilibria.assumptions)
            conserved = _has_conserved_quantity(equilibria)
        roots = deciding_roots(_with_nan_where_unusable(equilibria), 1, conserved)
        abscissas.append(np.real(roots[:, 0]))
    unpadded = np.concatenate(abscissas)[: len(points)]
    abscissa = unpadded.reshape(mesh.shape[:2])

    if conserved:
        warn(findings.ZERO_ROOT_LEFT_OUT, stacklevel=2)
    missing = int(np.isnan(abscissa).sum())
    if missing:
        warn(findings.missing_points(missing, abscissa.size), stacklevel=2)
    return Chart(axes, abscissa)
