"""The experiments and the free parameters of a fit, checked and joined into one `FitProblem`.

An experiment is a model with its measurements. `FreeParameters` lays out all fitted numbers as
one vector, and experiments of one shape form a `Group`, which is compiled once. `fit` and `sweep`
minimise the problem, and their results keep it in order to predict, plot and fit again.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, get_args

import equinox as eqx
import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax.arrays import array_module, columns, float_dtype, take_members
from .._jax.programs import jit_with_static
from .._jax.transforms import is_untransformed
from .._jax.trees import Plain, split_arrays
from .._model.free import Free, check_start, read_free
from .._model.model import Model
from .._model.signal import Signal, padded
from .._optimize.arrow import Blocks
from .._optimize.descent import Box
from .._solver import Layout, Solution, Tolerance, check_model, read_options, solve, strictest
from .data.measurements import Data
from .data.samples import Outputs, Samples
from .model_program import Linearised, ModelProgram
from .objectives import stepwise
from .objectives.evaluation import Args, CostFunction, GradientMethod
from .objectives.interface import Objective

Bounds = Sequence[npt.ArrayLike | None] | np.ndarray | Array | None
"""A value of `free`: `(low, high)`, where either or the pair may be None."""


class FitRequest(NamedTuple):
    """The arguments of `fit` and `sweep` that say what to fit, as the user gave them."""

    model: Model | Sequence[Model]
    data: Data | Sequence[Data]
    free: Mapping[str, Bounds]
    per_experiment: Sequence[str]
    objective: Objective
    gradient: GradientMethod


class SolveKeywords(NamedTuple):
    """The keywords that `fit` and `sweep` pass on to the solver, as the user gave them."""

    rtol: Tolerance | None
    atol: Tolerance | None
    steps: int | None
    max_steps: int | None
    method: str
    max_events: int | None


class Experiment(NamedTuple):
    """A model's arrays and its measurements. In a group, each has the members on a first axis."""

    arrays: list[ArrayLike]
    samples: Samples


class Group(NamedTuple):
    """Experiments of one structure, which one compiled loop runs through."""

    free: Free
    measured: Layout
    members: tuple[int, ...]
    """The numbers of the experiments."""


@dataclass(frozen=True)
class FreeParameters:
    """The layout of the vector of fitted numbers.

    The keys of `free` come in their order, each once or else once for each experiment. The
    objective's noise parameters follow.
    """

    frees: tuple[Free, ...]
    """Where the fitted numbers lie in each experiment's model."""
    per_experiment: frozenset[str]
    noise_names: tuple[str, ...]
    experiment_names: tuple[str | None, ...] = field(default=(), compare=False)
    """Those of the data sets. They shape no compiled code, so they don't count for equality."""

    def experiment_label(self, number: int) -> str:
        """What reports call an experiment."""
        name = self.experiment_names[number] if self.experiment_names else None
        return f"experiment {number}" if name is None else name

    @cached_property
    def model_index(self) -> Int[np.ndarray, "experiments own"]:
        """Where in the vector each experiment's model finds each of its fitted numbers."""
        blocks = []
        first = 0
        count = len(self.frees)
        for entry in self.frees[0].entries:
            stride = entry.size if entry.name in self.per_experiment else 0
            blocks.append(first + stride * np.arange(count)[:, None] + np.arange(entry.size))
            first += entry.size + stride * (count - 1)
        return np.concatenate(blocks, axis=1)

    @cached_property
    def index(self) -> Int[np.ndarray, "experiments own+noise"]:
        """`model_index` followed by the noise parameters: all that an experiment's cost reads."""
        noise = self._origins.size + np.arange(len(self.noise_names))
        return np.hstack([self.model_index, np.tile(noise, (len(self.frees), 1))])

    @cached_property
    def _origins(self) -> np.ndarray:
        """For each of the models' numbers in the vector, its first place in `model_index`."""
        return np.unique(self.model_index, return_index=True)[1]

    @cached_property
    def is_shared(self) -> Bool[np.ndarray, " p"]:
        """Which numbers every experiment reads."""
        return np.bincount(self.index.ravel()) == len(self.frees)

    @property
    def is_noise(self) -> Bool[np.ndarray, " p"]:
        """Which numbers are the objective's own."""
        return np.arange(self.is_shared.size) >= self._origins.size

    @cached_property
    def blocks(self) -> Blocks:
        """The places of the shared numbers, and of each experiment's own."""
        shared = self.is_shared[self.index[0]]
        own = tuple(map(tuple, self.index[:, ~shared].tolist()))
        return Blocks(tuple(self.index[0, shared].tolist()), own)

    def alone(self, free: Free) -> "FreeParameters":
        """The layout for a fit of one experiment."""
        return FreeParameters((free,), frozenset(), self.noise_names)

    @property
    def labels(self) -> list[str]:
        """A name for each fitted number."""
        free = self.frees[0]
        names = free.labels
        own = [e.name in self.per_experiment for e in free.entries for _ in range(e.size)]
        places = (divmod(int(origin), len(names)) for origin in self._origins)
        labels = [names[k] + f" ({self.experiment_label(e)})" * own[k] for e, k in places]
        return [*labels, *self.noise_names]

    def gather(self, vectors: Sequence[Array], noise: Sequence[npt.ArrayLike]) -> Array:
        """One vector out of each model's own. The first model supplies the shared numbers."""
        xp = array_module((vectors, noise))
        shared = xp.concatenate(vectors)[self._origins]
        return xp.concatenate([shared, xp.asarray(noise, shared.dtype)]) if noise else shared

    def noise_values(self, x: Float[Array, "*batch p"]) -> Float[Array, "*batch noise"]:
        """The objective's part of a vector."""
        return x[..., self._origins.size :]

    def by_name(self, x: Float[Array | np.ndarray, "*batch p"]) -> dict[str, Any]:
        """A vector, or a batch of them, as a dict keyed like `free`. It leaves out the noise."""
        free = self.frees[0]
        own = self.per_experiment
        shared = free.by_name(x[..., self.model_index[0]])
        each = free.by_name(x[..., self.model_index]) if own else {}
        return {name: each[name] if name in own else shared[name] for name in shared}


class FitProblem(Plain):
    """Minimise `cost_function(args, x)` over the `x` in `box`, beginning at `start`."""

    cost_function: CostFunction = eqx.field(static=True)
    args: Args
    box: Box
    start: Float[Array, " p"]
    model_arrays: list[list[ArrayLike]]
    """With `datas`, each experiment as the user gave it. The copies in `args` may be padded."""
    datas: list[Data]

    @property
    def parameters(self) -> FreeParameters:
        return self.cost_function.parameters

    def with_more_steps(self) -> "FitProblem":
        """The problem with the solver's next larger capacity."""
        costs = self.cost_function
        return replace(self, cost_function=replace(costs, options=costs.options.grown()))

    def model(self, x: Float[Array, " p"], experiment: int = 0) -> Model:
        """One experiment's model with the fitted numbers `x`."""
        free = self.parameters.frees[experiment]
        own = x[self.parameters.model_index[experiment]]
        return free.model(self.model_arrays[experiment], own)

    @property
    def model_box(self) -> Box:
        """The bounds of the models' numbers alone."""
        own = ~self.parameters.is_noise
        return Box(self.box.lower[own], self.box.upper[own], self.box.accuracy)

    def fitted(self, x: Float[Array, " p"]) -> list[Float[Array, "times outputs"]]:
        """Each experiment's flat outputs at the times of its data."""
        if is_untransformed() and stepwise.applies(self.cost_function, self.args):
            return [columns(self.linearised(x, np.asarray(self.datas[0].ts)).ys)]
        xp = array_module((self.args, x))
        found = {}
        stacks = _flat_outputs(self.cost_function, self.args, x)
        for group, stacked in zip(self.cost_function.groups, stacks, strict=True):
            found |= dict(zip(group.members, xp.asarray(stacked), strict=True))
        return [found[number][: data.ts.size] for number, data in enumerate(self.datas)]

    def linearised(self, x: Array | np.ndarray, ts: np.ndarray, experiment: int = 0) -> Linearised:
        """One experiment's outputs, with their tangents by its own fitted numbers."""
        costs = self.cost_function
        tolerances = self.args.rtol, self.args.atol
        # The padded copy, so that experiments of one shape share a program.
        group, stacked = next(
            pair
            for pair in zip(costs.groups, self.args.groups, strict=True)
            if experiment in pair[0].members
        )
        arrays = take_members(stacked.arrays, group.members.index(experiment))
        shape = stacked.samples.ts.shape[1], group.measured.size
        program = ModelProgram(group.free, arrays, costs.options, tolerances, *shape)
        return program.at(np.asarray(x)[self.parameters.model_index[experiment]], ts)

    def outputs(self, model: Model, ts: Array | np.ndarray, throw: bool = False) -> Outputs:
        """A model's outputs under the solver options of the fit."""
        return self.solve(model, ts, throw).ys

    def solve(self, model: Model, ts: Array | np.ndarray, throw: bool = False) -> Solution:
        """The whole solution under those options."""
        options = self.cost_function.options
        return solve(
            model,
            ts,
            rtol=self.args.rtol,
            atol=self.args.atol,
            steps=options.steps,
            max_steps=options.max_steps,
            method=options.method,
            throw=throw,
            max_events=options.max_events,
        )


@jit_with_static(1)
def _flat_outputs(costs: CostFunction, args: Args, x: Array) -> list[Array]:
    return costs.map_groups(lambda experiment, own: columns(experiment.outputs(own)[0]), args, x)


def read_problem(request: FitRequest, keywords: SolveKeywords) -> FitProblem:
    """Check the arguments that `fit` and `sweep` share, and build the problem from them."""
    models, datas = _read_experiments(request)
    request = request._replace(objective=request.objective._for_data(datas))
    if (gradient := request.gradient) not in get_args(GradientMethod):
        raise ValueError(f'gradient must be "autodiff", "forward" or "adjoint", got {gradient!r}.')
    options, rtol, atol = read_options(*keywords[:-1])
    options = options.with_max_events(keywords.max_events)
    vector = _read_vector(request, models, datas)
    objective = request.objective._for_evaluation()
    groups = _form_groups(_padded_experiments(models, datas, objective), datas, vector.parameters)
    return FitProblem(
        cost_function=CostFunction(vector.parameters, tuple(groups), options, gradient),
        args=Args(tuple(groups.values()), objective, rtol, atol),
        box=Box(
            vector.lower, vector.upper, array_module(rtol).asarray(strictest(rtol), float_dtype())
        ),
        start=vector.start,
        model_arrays=[split_arrays(model)[1] for model in models],
        datas=datas,
    )


def _read_experiments(request: FitRequest) -> tuple[list[Model], list[Data]]:
    """A model and a data set for each experiment."""
    model = request.model
    data = request.data
    listed = isinstance(data, list | tuple) and any(isinstance(item, Data) for item in data)
    # Until the checks below have passed, these may hold anything.
    datas: list[Any] = [*data] if listed and not isinstance(data, Data) else [data]
    models: list[Any] = [*model] if isinstance(model, list | tuple) else [model] * len(datas)
    if len(models) != len(datas):
        raise ValueError(f"There are {len(models)} models but {len(datas)} data sets.")
    for model, data in zip(models, datas, strict=True):
        check_model(model)
        if not isinstance(data, Data):
            raise TypeError(f"data must be a delayjax.Data(ts, ys), got {type(data).__name__}.")
        request.objective._check_data(data)
    if len({data.sigma is None for data in datas}) > 1:
        raise ValueError("Some experiments have a sigma and some don't. Give it for all or none.")
    for name, count in Counter(data.name for data in datas if data.name is not None).items():
        if count > 1:
            raise ValueError(f"{count} data sets are named {name!r}. Give each its own name.")
    return models, datas


class _Vector(NamedTuple):
    parameters: FreeParameters
    start: Array
    lower: Array
    upper: Array


def _read_vector(request: FitRequest, models: Sequence[Model], datas: Sequence[Data]) -> _Vector:
    """The layout of the fitted numbers, with their starting values and bounds."""
    located = (read_free(model, request.free) for model in models)
    frees, arrays, lowers, uppers = zip(*located, strict=True)
    _check_same_shapes(frees)
    noise = request.objective._noise_parameters(datas)
    names = tuple(data.name for data in datas)
    clash = any(name in frees[0].labels for name in noise)
    noise_names = tuple("noise " * clash + name for name in noise)
    parameters = FreeParameters(frees, _read_per_experiment(request), noise_names, names)
    starts = [free.extract(own) for free, own in zip(frees, arrays, strict=True)]
    start = parameters.gather(starts, [one.start for one in noise.values()])
    lower = parameters.gather(lowers, [one.lower for one in noise.values()])
    upper = parameters.gather(uppers, [one.upper for one in noise.values()])
    check_start(lambda: parameters.labels, start, lower, upper)
    return _Vector(parameters, start, lower, upper)


def _check_same_shapes(frees: Sequence[Free]) -> None:
    for number, other in enumerate(frees[1:], 1):
        for first, entry in zip(frees[0].entries, other.entries, strict=True):
            if [part.shape for part in first.parts] != [part.shape for part in entry.parts]:
                raise ValueError(f'"{entry.name}" differs in shape between models 0 and {number}.')


def _read_per_experiment(request: FitRequest) -> frozenset[str]:
    given = request.per_experiment
    free = request.free
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in free:
            raise ValueError(f"per_experiment names {name!r}, but free has only {list(free)}.")
    return frozenset(names)


def _is_signal(node: object) -> bool:
    return isinstance(node, Signal)


def _with_equal_signals(models: Sequence[Model]) -> list[Model]:
    """The models, with each signal padded to the longest that any model has in that field."""
    lengths: dict[jax.tree_util.KeyPath, int] = {}
    for model in models:
        for path, node in jax.tree.leaves_with_path(model, _is_signal):
            if _is_signal(node):
                lengths[path] = max(lengths.get(path, 0), node.ts.size)

    def lengthen(path: jax.tree_util.KeyPath, node: object) -> object:
        return padded(node, lengths[path]) if isinstance(node, Signal) else node

    return [jax.tree.map_with_path(lengthen, model, is_leaf=_is_signal) for model in models]


def _padded_experiments(
    models: Sequence[Model], datas: Sequence[Data], objective: Objective
) -> list[Experiment]:
    """The experiments, with times and signals of equal length wherever that changes no cost."""
    models = _with_equal_signals(models) if len(models) > 1 else models
    longest = max(data.ts.size for data in datas)
    experiments = []
    everyone = [data._samples() for data in datas]
    censored = any(samples.censoring is not None for samples in everyone)
    for model, data, samples in zip(models, datas, everyone, strict=True):
        if censored and samples.censoring is None:
            samples = samples._replace(censoring=np.zeros(samples.measured.shape, data.ts.dtype))
        if data.ts.size < longest:
            samples = objective._padded(samples, longest)
        samples = samples._replace(prepared=objective._prepared(samples))
        experiments.append(Experiment(split_arrays(model)[1], samples))
    return experiments


def _form_groups(
    experiments: Sequence[Experiment], datas: Sequence[Data], parameters: FreeParameters
) -> dict[Group, Experiment]:
    """As few groups as the shapes allow, each with its experiments stacked."""
    alike: dict[tuple[Free, Layout, object], list[int]] = {}
    for number, experiment in enumerate(experiments):
        leaves, structure = jax.tree.flatten(experiment)
        types = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
        signature = parameters.frees[number], datas[number]._layout(), (structure, types)
        alike.setdefault(signature, []).append(number)
    return {
        Group(free, measured, tuple(members)): _stacked([experiments[k] for k in members])
        for (free, measured, _), members in alike.items()
    }


def _stacked(experiments: Sequence[Experiment]) -> Experiment:
    xp = array_module(experiments)
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *experiments)
