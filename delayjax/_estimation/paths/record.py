"""The experiments of a path fit, and the shape of their state."""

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
from ..._solver import Layout, read_delays, read_edges, read_events, read_inputs, read_times
from ..data.samples import Samples
from ..problem import FitProblem

_TRIAL_SIZE = 16


class Equation(NamedTuple):
    """What shapes the compiled code of one experiment."""

    free: Free
    states: Layout
    measured: Layout
    known_history: bool


@dataclass(frozen=True)
class Record:
    """A `FitProblem`, experiment by experiment and in NumPy."""

    problem: FitProblem
    states: Layout
    known_history: bool

    @cached_property
    def _members(self) -> list[tuple[Equation, list[ArrayLike], Samples]]:
        found = {}
        problem = self.problem
        for group, stacked in zip(problem.cost_function.groups, problem.args.groups, strict=True):
            equation = Equation(group.free, self.states, group.measured, self.known_history)
            for place, number in enumerate(group.members):
                own = jax.tree.map(lambda leaf, place=place: leaf[place], stacked)
                found[number] = equation, *own
        return [found[number] for number in range(len(found))]

    def equation(self, experiment: int) -> Equation:
        return self._members[experiment][0]

    def arrays(self, experiment: int) -> list[ArrayLike]:
        """The model's arrays, with its signals padded to the length of the others'."""
        return self._members[experiment][1]

    def padded_samples(self, experiment: int) -> Samples:
        return self._members[experiment][2]

    @cached_property
    def samples(self) -> list[Samples]:
        return [jax.tree.map(np.asarray, data._samples()) for data in self.problem.datas]

    def times(self, experiment: int) -> np.ndarray:
        return np.asarray(self.samples[experiment].ts, float)

    def places(self, experiment: int) -> np.ndarray:
        """Where the experiment's model finds its numbers in `x`."""
        return self.problem.parameters.model_index[experiment]

    def own_x(self, experiment: int, x: np.ndarray) -> np.ndarray:
        return x[self.places(experiment)].astype(float_dtype())

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """A number for each value of all the data, as a matrix for each experiment."""
        shapes = [samples.measured.shape for samples in self.samples]
        parts = np.split(values, np.cumsum([rows * width for rows, width in shapes])[:-1])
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
    has_jump = overrides(model, "jump") and read_times(model, "switch_times").size > 0
    if has_jump or read_events(model):
        raise ValueError(
            f"{type(model).__name__} has {'a jump' if has_jump else 'events'}, but the path of "
            'history="estimate" and shooting="multiple" must be continuous and free of memory. '
            "Write a dose as a short input and a switch as a jnp.where, or give the history."
        )


def _slope_shaped_like(model: Model, state: PyTree) -> PyTree:
    def slope(x: PyTree) -> PyTree:
        count = len(read_delays(model).positions)
        t = jnp.zeros(())
        lagged = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), x)
        inputs = input_values([signal(t) for signal in read_inputs(model)])
        return model.dynamics(t, x, Context(lagged, lagged, jnp.int32(0), inputs))

    found = jax.eval_shape(slope, state)
    is_list = isinstance(found, list) and all(leaf.shape == () for leaf in found)
    return np.ones(len(found)) if is_list else jax.tree.map(lambda a: np.ones(a.shape), found)


def input_values(values: list[Array]) -> Array | tuple[Array, ...]:
    """`ctx.inputs`, as the solver arranges it."""
    return jnp.stack(values) if len({value.shape for value in values}) == 1 else tuple(values)


def _infer_state(model: Model, measured: Layout) -> PyTree:
    """Ones in the shape of the state: one that `dynamics` maps to itself."""
    like_data = measured.unflatten(np.ones(measured.size))  # pyright: ignore[reportArgumentType]
    for trial in (like_data, np.ones(()), np.ones(_TRIAL_SIZE)):
        try:
            state = _slope_shaped_like(model, trial)
            again = Layout.of(_slope_shaped_like(model, state), "dynamics")
        except (TypeError, ValueError, IndexError, KeyError, AttributeError):
            continue
        if Layout.of(state, "dynamics") == again and again.size != _TRIAL_SIZE:
            return state
    raise ValueError(
        f"The shape of the state of {type(model).__name__} can't be told from its dynamics. Give "
        "it any constant history of that shape: it serves only as a first guess."
    )


def state_guess(problem: FitProblem, experiment: int, known_history: bool) -> PyTree:
    """A typical state, from the model's history if it has one."""
    model = problem.model(problem.start, experiment)
    _refuse_unsuited(model)
    if not (known_history or overrides(model, "history")):
        return _infer_state(model, problem.datas[experiment]._layout())
    state = history_at(model, jnp.asarray(setting(model, "start_time"), float_dtype()))
    states = Layout.of(state, "history").promoted_by(initial := setting(model, "initial_state"))
    return states.unflatten(states.flatten(initial, "initial_state"))
