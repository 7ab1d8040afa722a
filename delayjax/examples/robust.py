"""The two studies of robust estimation: gamma-distributed samples plus a beta random walk.

Both papers (see `docs/examples.md`) show their perturbed sample points only in figures. These are
simulated ones.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .. import noise
from .._estimation.data.measurements import Data
from .._estimation.robust.sweep import Sweep, sweep
from .._model.model import Model
from .._plots.figures import curves_figure
from . import reactor, two_stage


@dataclass(frozen=True)
class Study:
    """A model with its starting values and bounds, and the means of its measurements."""

    name: str
    kind: Callable[..., Model]
    """The model's class, which `start` is passed to."""
    start: tuple[float, ...]
    bounds: dict[str, tuple[float, float]]
    ts: np.ndarray
    means: np.ndarray
    shape: float
    """Of the gamma distributions."""
    betas: tuple[float, ...]
    """The values of `beta` whose estimates the demonstration compares."""

    def data(self, epsilon: float = 0.0) -> Data:
        """The measurements' distribution, with the means of its gamma part raised by `epsilon`."""
        walk = noise.beta(2, 5, size=self.ts.size).centred().cumsum()
        samples = noise.gamma(self.shape, self.means + epsilon)
        return Data.from_noise(self.ts, samples + walk)

    def sweep(self, **values: np.ndarray) -> Sweep:
        """The sweep over `beta` or `gamma`."""
        model = self.kind(*self.start)
        return sweep(model, self.data(), self.bounds, **values)  # pyright: ignore

    def demo(self, figure_path: Callable[[str], Path]) -> Iterator[str]:
        """Trade mean for variance, and try the estimates on noise that they weren't fitted to."""
        yield f"The {self.name} study, on a simulated distribution of measurements."
        yield str(self.sweep(gamma=np.array([1, 0.99, 0.9, 0.5, 0])))

        compared = self.sweep(beta=np.array(self.betas))
        yield str(compared)
        yield str(compared.noise_study())

        largest_beta = 1.05 * float(compared.saturation)
        front = self.sweep(beta=np.linspace(0, largest_beta, 200))
        front.plot(figure_path(f"{self.name}-front"))
        compared.plot_trajectories(figure_path(f"{self.name}-trajectories"))
        self._plot_shifts(compared, figure_path(f"{self.name}-shifted"))

    def _plot_shifts(self, result: Sweep, path: Path) -> None:
        epsilons = np.linspace(0, 1, 6)
        studies = [result.noise_study(10_000, data=self.data(epsilon)) for epsilon in epsilons]
        means = np.array([study.mean for study in studies])
        variances = np.array([study.variance for study in studies])

        labels = [f"beta = {beta:g}" for beta in self.betas]
        panels = {
            "mean of the squared error": dict(zip(labels, means.T, strict=True)),
            "variance of the squared error": dict(zip(labels, variances.T, strict=True)),
        }
        curves_figure(epsilons, "epsilon", panels, "Measurements whose mean has shifted", path)


# fmt: off
_REACTOR_MEANS = np.array([
    6.321, 6.123, 5.148, 6.441, 5.497, 4.669, 4.503, 4.706, 4.373, 4.216,
    4.494, 4.373, 4.119, 4.064, 4.121, 3.788, 3.863, 4.233, 3.948, 3.441,
])
# fmt: on

REACTOR = Study(
    name="robust-reactor",
    kind=reactor.Reactor,
    start=(1.0, -1.5, -2.0),
    bounds=reactor.BOUNDS,
    ts=reactor.TIMES,
    means=_REACTOR_MEANS,
    shape=10,
    betas=(0, 0.001, 0.01, 0.02, 0.5),
)

TWO_STAGE = Study(
    name="robust-two-stage",
    kind=two_stage.TwoStage,
    start=(0.5, 0.5),
    bounds=two_stage.BOUNDS,
    ts=two_stage.TIMES,
    means=np.array([5.565, 5.288, 4.912, 4.778, 4.789, 4.877, 4.228, 3.433, 2.141, 2.159]),
    shape=6,
    betas=(0, 0.01, 0.05, 0.1, 1.0),
)
