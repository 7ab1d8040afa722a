"""The experiments of a path fit, and the shape of their state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..._jax.arrays import float_dtype
from ..._model.free import Free
from ..._model.model import Context, Model, history_at, overrides, setting
from ..._optimize.criterion import Box
from ..._solver import Layout, read_delays, read_edges, read_events, read_inputs
from ..data.samples import Measurements, Samples
from ..problem import FitProblem
from ..sensitivity_to_start import has_jumps

_TRIAL_SIZE = 16
"""The length of a vector to try as the state, from which `dynamics` may pick its components."""


class Equation(NamedTuple):
    """What shapes the compiled code of one experiment."""

    free: Free
    states: Layout
    measured: Layout
    known_history: bool


@dataclass(frozen=True)
class PathRecord:
    """A `FitProblem`, experiment by experiment and in NumPy."""

    problem: FitProblem
    states: Layout
    known_history: bool
    simulated: Sequence[Measurements] | None = None
    """For a refit, the values that the objective is to see in place of the data's."""

    def alone(self, experiment: int) -> "PathRecord":
        """The record of one experiment by itself."""
        return PathRecord(self.problem.alone(experiment), self.states, self.known_history)

    @cached_property
    def box(self) -> Box:
        """In float64, as the linear algebra is."""
        return jax.tree.map(lambda side: np.asarray(side, float), self.problem.box)

    def equation(self, experiment: int) -> Equation:
        free = self.problem.parameters.frees[experiment]
        measured = self.problem.datas[experiment]._layout()
        return Equation(free, self.states, measured, self.known_history)

    @cached_property
    def _arrays(self) -> list[list[ArrayLike]]:
        padded = [self.problem.padded_arrays(k) for k in self.problem.experiments]
        return jax.tree.map(np.asarray, padded)

    def arrays(self, experiment: int) -> list[ArrayLike]:
        """The model's arrays, with its signals padded to the length of the others'."""
        return self._arrays[experiment]

    @cached_property
    def _padded_samples(self) -> list[Samples]:
        problem = self.problem
        n_times = problem.common_shape.n_times
        padded = [
            problem.padded_samples(k, problem.objective, n_times) for k in problem.experiments
        ]
        if self.simulated is not None:
            padded = list(map(Samples.with_measurements, padded, self.simulated))
        return jax.tree.map(np.asarray, padded)

    def padded_samples(self, experiment: int) -> Samples:
        return self._padded_samples[experiment]

    @cached_property
    def samples(self) -> list[Samples]:
        return [jax.tree.map(np.asarray, data._samples()) for data in self.problem.datas]

    def times(self, experiment: int) -> np.ndarray:
        return np.asarray(self.samples[experiment].ts, float)

    def places(self, experiment: int) -> np.ndarray:
        """Where the experiment's model finds its numbers in `x`."""
        return self.problem.parameters.model_index[experiment]

    def own_x(self, experiment: int, x: np.ndarray) -> np.ndarray:
        """The numbers of the experiment's model, in JAX's float type."""
        return x[self.places(experiment)].astype(float_dtype())

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """A number for each value of all the data, as a matrix for each experiment."""
        shapes = [samples.measured.shape for samples in self.samples]
        ends = np.cumsum([n_times * n_outputs for n_times, n_outputs in shapes])
        parts = np.split(values, ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    @cached_property
    def measured(self) -> np.ndarray:
        """All values of the data, in that order."""
        return np.concatenate([samples.measured.ravel() for samples in self.samples]).astype(float)


def _refuse_unsuited(model: Model) -> None:
    if read_edges(model) is not None:
        raise ValueError(
            f'{type(model).__name__} has edges(), which history="estimate" and '
            'shooting="multiple" don\'t take. Give the history, or list the delays in delays().'
        )
    has_jump = has_jumps(model)
    if has_jump or read_events(model):
        feature = "a jump" if has_jump else "events"
        raise ValueError(
            f"{type(model).__name__} has {feature}, but the path of "
            'history="estimate" and shooting="multiple" must be continuous and free of memory. '
            "Write a dose as a short input and a switch as a jnp.where, or give the history."
        )


def _slope_shaped_like(model: Model, state: PyTree) -> PyTree:
    """Ones in the shape that `dynamics` returns for this state."""

    def slope(x: PyTree) -> PyTree:
        n_delays = len(read_delays(model).positions)
        t = jnp.zeros(())
        lagged = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (n_delays, *leaf.shape)), x)
        inputs = input_values([signal(t) for signal in read_inputs(model)])
        ctx = Context(lagged=lagged, lagged_slope=lagged, stage=jnp.int32(0), inputs=inputs)
        return model.dynamics(t, x, ctx)

    shapes = jax.eval_shape(slope, state)
    if isinstance(shapes, list) and all(leaf.shape == () for leaf in shapes):
        return np.ones(len(shapes))  # a list of numbers stands for a vector
    return jax.tree.map(lambda leaf: np.ones(leaf.shape), shapes)


def input_values(values: list[Array]) -> Array | tuple[Array, ...]:
    """`ctx.inputs`, as the solver arranges it."""
    have_one_shape = len({value.shape for value in values}) == 1
    return jnp.stack(values) if have_one_shape else tuple(values)


def _infer_state(model: Model, measured: Layout) -> PyTree:
    """Ones in the shape of the state: one that `dynamics` maps to itself."""
    like_data = measured.unflatten(np.ones(measured.size))  # pyright: ignore[reportArgumentType]
    for trial in (like_data, np.ones(()), np.ones(_TRIAL_SIZE)):
        try:
            state = _slope_shaped_like(model, trial)
            again = Layout.of(_slope_shaped_like(model, state), "dynamics")
        except (TypeError, ValueError, IndexError, KeyError, AttributeError):
            continue
        # Dynamics that return the trial's own length would do so for any other.
        if Layout.of(state, "dynamics") == again and again.size != _TRIAL_SIZE:
            return state
    raise ValueError(
        f"The shape of the state of {type(model).__name__} can't be told from its dynamics. Give "
        "it any constant history of that shape: it serves only as a first guess."
    )


def _state_guess(problem: FitProblem, experiment: int, known_history: bool) -> PyTree:
    """A typical state, from the model's history if it has one."""
    model = problem.model(problem.start, experiment)
    _refuse_unsuited(model)
    if not (known_history or overrides(model, "history")):
        return _infer_state(model, problem.datas[experiment]._layout())

    start = jnp.asarray(setting(model, "start_time"), float_dtype())
    history_layout = Layout.of(history_at(model, start), "history")
    initial = setting(model, "initial_state")
    states = history_layout.promoted_by(initial)
    return states.unflatten(states.flatten(initial, "initial_state"))


def flat_state_guesses(record: PathRecord) -> list[np.ndarray]:
    """A typical state of each experiment."""
    problem = record.problem
    guesses = [_state_guess(problem, k, record.known_history) for k in problem.experiments]
    return [np.asarray(record.states.flatten(guess, "history")) for guess in guesses]


def read_record(problem: FitProblem, known_history: bool) -> PathRecord:
    """Check that the models suit a path, and find the shape of their state."""
    guesses = [_state_guess(problem, k, known_history) for k in problem.experiments]
    layouts = [Layout.of(guess, "history") for guess in guesses]
    if any(layout != layouts[0] for layout in layouts):
        raise ValueError("To have their paths fitted, all experiments need states of one shape.")
    return PathRecord(problem, layouts[0], known_history)
