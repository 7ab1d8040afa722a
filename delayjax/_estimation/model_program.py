"""One compiled program for a model: its outputs and their Jacobian, for a few members at a time.

A fit, its profiles, bootstraps, bands and plots all run it. So it holds nothing that differs
between them. The times are padded to a power of two, and the fitted numbers enter along
*directions*, which are an argument. If the model has few numbers, any of them can be in a
direction.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._jax.arrays import columns, float_dtype, padded_size
from .._jax.kernels import on_calling_thread, outside_kernels
from .._jax.packing import update_members
from .._jax.programs import cleared_with_jax, compiled
from .._jax.rows import take
from .._model.free import Free, all_floats
from .._solver import Options, Tolerance, flatten_model, solve_flat
from .._solver.status import Outcome
from .data.samples import REAL_MEASUREMENTS, Outputs

Result = TypeVar("Result")

FEWEST_TIMES = 64
MOST_DIRECTIONS = 32
_LANES = 4
"""Directions come in groups of this many, which a CPU's vectors take at once."""
_FEW_NUMBERS = 8
"""A model with no more gets a direction for each. An array with more is taken for data."""
_MOST_MEMBERS = 16
_NUMBERS_IN_A_CALL = 2**16
_MOST_REPEATED_STEPS = 10**6
"""Times the states. Beyond it, compiling for more times is quicker than solving in parts."""


class Linearised(NamedTuple):
    """What the program gives for each member."""

    xs: PyTree[Float[Array, "members times ..."]]
    ys: Outputs
    tangents: PyTree[Float[Array, "members directions times ..."]]
    outcome: Float[Array, "members 7"]
    spoiled: Bool[Array, " members"]
    """Whether a derivative isn't finite although the outputs are."""


class _Shape(NamedTuple):
    """All that selects the compiled code, but for the shapes of arrays."""

    movable: Free
    options: Options


class _Numbers(NamedTuple):
    arrays: list[ArrayLike]
    still: Float[np.ndarray, " movable"]
    """The movable numbers, with zeros for those that are fitted."""
    directions: Float[np.ndarray, "directions movable"]
    rtol: Tolerance
    atol: Tolerance


class _ReverseOnly(Exception):
    """The model holds a `custom_vjp`."""


def _linearise(shape: _Shape, numbers: _Numbers, x: Array, ts: Array) -> Linearised:
    def outputs(x: Array, forward: bool) -> tuple[Outputs, tuple]:
        values = jnp.sum(x[:, None] * numbers.directions, axis=0) + numbers.still
        model = shape.movable.model(numbers.arrays, values)
        flat = flatten_model(model, ts, numbers.rtol, numbers.atol)
        if flat.outputs.complex_leaves:
            raise TypeError(f"The model's output is complex. {REAL_MEASUREMENTS}")
        if forward and flat.system.reverse_only:
            raise _ReverseOnly
        results, outcome = solve_flat(flat, shape.options)
        return results.ys, (results.xs, results.ys, outcome)

    try:
        jacobian, (xs, ys, outcome) = jax.jacfwd(outputs, has_aux=True)(x, True)
    except _ReverseOnly:
        jacobian, (xs, ys, outcome) = jax.jacrev(outputs, has_aux=True)(x, False)
    tangents = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), jacobian)
    spoiled = jnp.isfinite(columns(ys)).all() & ~jnp.isfinite(columns(jacobian)).all()
    return Linearised(xs, ys, tangents, outside_kernels(outcome), spoiled)


def _model_program(
    shape: _Shape, numbers: _Numbers, trials: Float[Array, "members 1+directions"], ts: Array
) -> Linearised:
    """Each row of `trials` says whether that member is wanted, and then has its fitted numbers."""
    one = jax.jit(lambda k: _linearise(shape, numbers, take(trials, k)[1:], take(ts, k)))
    types = jax.eval_shape(one, jnp.int32(0))
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(ts), *leaf.shape), leaf.dtype), types)
    found = update_members(one, trials[:, 0] > 0, blank)
    return found._replace(outcome=on_calling_thread(found.outcome))


@cleared_with_jax
@lru_cache(maxsize=256)
def _small_leaves(free: Free, types: tuple) -> Free | None:
    """All of a model's floats that one might fit, if they are few and include those of `free`."""
    blanks = [np.broadcast_to(np.zeros((), dtype), shape) for shape, dtype in types]
    entries = all_floats(free.skeleton.fill(blanks), samples=False).entries
    fitted = {part.position for part in free.parts}
    kept = tuple(
        entry
        for entry in entries
        if entry.parts[0].position in fitted
        or (entry.size <= _FEW_NUMBERS and entry.name != "start_time")
    )
    found = Free(free.skeleton, kept)
    covers = fitted <= {part.position for part in found.parts}
    return found if covers and sum(entry.size for entry in kept) <= MOST_DIRECTIONS else None


def _numbers(
    movable: Free, free: Free, arrays: Sequence[ArrayLike], tolerances: Sequence[Tolerance]
) -> _Numbers:
    """A fitted number's direction is 1 at its place among the movable ones."""
    values = np.asarray(movable.extract(arrays))
    tags = list(arrays)
    first = 0
    if movable == free:
        places = np.arange(values.size)
    else:
        for part in movable.parts:
            tags[part.position] = first + np.arange(part.size, dtype=float).reshape(part.shape)
            first += part.size
        places = np.asarray(free.extract(tags)).astype(int)
    count = values.size if values.size <= _FEW_NUMBERS else places.size
    directions = np.zeros((-(-count // _LANES) * _LANES, values.size), values.dtype)
    directions[np.arange(places.size), places] = 1
    still = np.where(directions.any(axis=0), 0, values)
    return _Numbers([np.asarray(array) for array in arrays], still, directions, *tolerances)


_SPOILED: set[_Shape] = set()
"""Programs that can't differentiate by some number that wasn't to be fitted."""


@dataclass
class ModelProgram:
    """The program, with one experiment's numbers."""

    free: Free
    arrays: Sequence[ArrayLike]
    options: Options
    tolerances: tuple[Tolerance, Tolerance]
    samples: int
    width: int
    """How many outputs are measured at each of the `samples`."""
    _shape: _Shape = field(init=False)
    _numbers: _Numbers = field(init=False)

    def __post_init__(self) -> None:
        types = tuple((np.shape(array), np.asarray(array).dtype) for array in self.arrays)
        movable = _small_leaves(self.free, types) or self.free
        self._use(self.free if _Shape(movable, self.options) in _SPOILED else movable)

    def _use(self, movable: Free) -> None:
        self._shape = _Shape(movable, self.options)
        self._numbers = _numbers(movable, self.free, self.arrays, self.tolerances)

    @property
    def times(self) -> int:
        """How many a member takes."""
        return padded_size(self.samples, FEWEST_TIMES)

    @property
    def directions(self) -> int:
        return len(self._numbers.directions)

    @property
    def members(self) -> int:
        """How many a call takes."""
        return int(
            np.clip(
                _NUMBERS_IN_A_CALL // (self.times * self.width * self.directions), 1, _MOST_MEMBERS
            )
        )

    def ready(self) -> partial[Linearised]:
        """`_model_program` as a function of the trials and the times, for many calls."""
        return partial(compiled(_model_program, self._shape), self._numbers)

    def with_fallback(self, work: Callable[[], Result]) -> Result:
        """`work()`; and again with the fitted numbers alone, if another's derivative spoils it."""
        try:
            return work()
        except Exception:  # the user's own error comes again, from the narrow program
            if self._shape.movable == self.free:
                raise
        _SPOILED.add(self._shape)
        self._use(self.free)
        return work()

    def check(self, spoiled: ArrayLike) -> None:
        """For the `work` of `with_fallback`."""
        if self._shape.movable != self.free and np.any(spoiled):
            raise FloatingPointError

    def at(self, x: Float[np.ndarray, " p"], ts: Float[np.ndarray, " n"]) -> Linearised:
        """One member at any number of times, as NumPy arrays with only the p directions."""
        found = self.with_fallback(
            lambda: self._in_parts(x, ts if ts.size <= self.times else ts.max()[None])
        )
        if ts.size > self.times:
            work = (
                Outcome.unpack(found.outcome).steps * columns(found.xs).size * ts.size / self.times
            )
            program = replace(self, samples=ts.size) if work > _MOST_REPEATED_STEPS else self
            found = program.with_fallback(lambda: program._in_parts(x, ts))
        return found._replace(tangents=jax.tree.map(lambda leaf: leaf[: x.size], found.tangents))

    def _in_parts(self, x: np.ndarray, ts: np.ndarray) -> Linearised:
        """Every part ends with the last time, so that all have the same mesh."""
        own = self.times - (ts.size > self.times)
        parts = -(-ts.size // own)
        rows = np.full(
            (-(-parts // self.members) * self.members, self.times), ts.max(), float_dtype()
        )
        rows[:parts, :own] = np.pad(ts, (0, parts * own - ts.size), mode="edge").reshape(parts, own)
        trials = np.zeros((len(rows), 1 + self.directions), rows.dtype)
        trials[:parts, : 1 + x.size] = np.append(1, x)
        run = self.ready()
        pairs = zip(*(np.split(a, len(rows) // self.members) for a in (trials, rows)), strict=True)
        calls = [jax.tree.map(np.asarray, run(*pair)) for pair in pairs]
        found = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:parts], *calls)
        self.check(found.spoiled)

        def joined(leaf: np.ndarray) -> np.ndarray:
            return np.concatenate(leaf[:, :own])[: ts.size]

        xs, ys = jax.tree.map(joined, (found.xs, found.ys))
        tangents = jax.tree.map(lambda a: joined(a.swapaxes(1, 2)).swapaxes(0, 1), found.tangents)
        return Linearised(
            xs, ys, tangents, found.outcome[found.outcome[:, 0].argmax()], found.spoiled.any()
        )
