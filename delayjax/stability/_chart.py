"""`chart`: the abscissa on a grid of two parameters."""

import warnings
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
from ._equilibrium import NO_EQUILIBRIUM, announce
from ._varied import VariedModel, deciding_roots, warn_of_zero_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMBERS_AT_ONCE = 2**22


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


def chart(model: Model, grid: Mapping[str, ArrayLike], at: PyTree | None = None) -> Chart:
    """The abscissa at every pair of values of two parameters.

    Args:
        model: The equation and its parameters.
        grid: The two parameters, named as in the `free` of a fit, each with its values.
        at: A guess of the equilibrium, for all points; by default the initial state.

    Warns:
        UserWarning: If some points have no equilibrium near the guess.
    """
    axes = _read_grid(grid)
    family = VariedModel.of(model, list(axes))
    if on_host(family.arrays) is None:
        raise TypeError("chart can't run under jit or vmap. Use jax.vmap of stability.abscissa.")
    xs = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1)
    flat = xs.reshape(-1, 2)
    one = jax.eval_shape(lambda: family.rests(flat[:1], at)).linear
    size = min(max(_NUMBERS_AT_ONCE // (one.past.size + one.present.size), 1), len(flat))
    padded = np.resize(flat, (-(-len(flat) // size), size, 2))

    found = []
    conserved = None
    for part in padded:
        rest = jax.tree.map(np.asarray, family.rests(part, at))
        if conserved is None:
            announce(rest)
            conserved = bool(rest.found.any() and not rest.isolated[rest.found].any())
        usable = (rest.found & rest.smooth)[:, None, None]
        linear = rest.linear._replace(present=np.where(usable, rest.linear.present, np.nan))
        found.append(np.real(deciding_roots(linear, 1, conserved)[:, 0]))
    abscissa = np.concatenate(found)[: len(flat)].reshape(xs.shape[:2])
    if conserved:
        warn_of_zero_root()
    if missing := np.isnan(abscissa).sum():
        message = (
            f"{missing} of {abscissa.size} points have a negative delay, or no equilibrium with a "
            f"linearisation, and are NaN. {NO_EQUILIBRIUM.partition('. ')[2]}"
        )
        warnings.warn(message, stacklevel=2)
    return Chart(axes, abscissa)
