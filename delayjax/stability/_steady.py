"""A model near a constant state: its slope there, and the linear equation of small departures."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._model.model import Model
from .._solver import FlatModel, flatten_model
from .._solver.analysis.thresholds import LIVE
from .._solver.analysis.tracing import TracedFunction
from .._solver.problem.flat import FlatContext
from .._solver.problem.settings import read_start_time


class LinearEquation(NamedTuple):
    """x' = present x + the sum over the *reads* k of past[:, k] x[columns[k]](t - delays[k]).

    A plain delay makes a read for each number of the state, and an edge for each of one node.
    """

    present: Float[Array, "*batch n n"]
    past: Float[Array, "*batch n reads"]
    delays: Float[Array, "*batch reads"]
    columns: Int[Array, "*batch reads"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Assumptions:
    """What had to be settled to make the model independent of time, as warnings."""

    messages: tuple[str, ...] = field(metadata={"static": True})


class SteadyModel(NamedTuple):
    """A model once all of its switches and inputs' samples have passed."""

    flat: FlatModel

    @staticmethod
    def of(model: Model) -> "SteadyModel":
        flat = flatten_model(model, read_start_time(model)[None], 1.0, 1.0)
        if flat.system.neutral:
            raise NotImplementedError(
                "dynamics reads ctx.lagged_slope, but stability analysis doesn't cover neutral "
                "equations. stability.lyapunov gives the growth rate of their solutions."
            )
        return SteadyModel(flat)

    @property
    def time(self) -> Float[Array, ""]:
        times = self.flat.problem.primaries
        return jnp.max(jnp.where(jnp.isfinite(times), times, -jnp.inf))

    @property
    def columns(self) -> Int[Array, " reads"]:
        system = self.flat.system
        problem = self.flat.problem
        own = np.tile(np.arange(problem.initial.size, dtype=np.int32), len(system.delay_positions))
        if system.edges is None:
            return jnp.asarray(own)
        return jnp.append(own, jnp.asarray(system.edges.columns)[problem.edge_sources])

    def context(self, reads: Float[Array, " reads"]) -> FlatContext:
        system = self.flat.system
        problem = self.flat.problem
        shape = len(system.delay_positions), problem.initial.size
        events = system.events
        lagged = reads[: shape[0] * shape[1]].reshape(shape)
        rest = reads[shape[0] * shape[1] :]
        return FlatContext(
            lagged=lagged,
            lagged_slope=jnp.zeros_like(lagged),
            stage=jnp.int32(problem.switch_times.size),
            inputs=tuple(pieces[-1, 0] for pieces in problem.input_pieces),
            pieces=jnp.zeros(len(problem.input_pieces), jnp.int32),
            side=jnp.zeros((), reads.dtype),
            fired=jnp.zeros(events.declared, jnp.int32) if events and events.declared else None,
            held=jnp.full(len(events.rounds), LIVE, jnp.int32) if events else None,
            edges=system.edges and rest.reshape(problem.edge_count, -1),
        )

    def _slope(self, t: Array, x: Array, reads: Array) -> Array:
        return self.flat.system.dynamics(self.flat.problem.params, t, x, self.context(reads))

    def slope(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """dx/dt, if the state has always been `x`."""
        return self._slope(self.time, x, x[self.columns])

    def start(self, guess: PyTree | None) -> Float[Array, " n"]:
        """The flat guess, which by default is the initial state."""
        if guess is None:
            return self.flat.problem.initial
        try:
            return self.flat.states.flatten(guess, "The guess")
        except ValueError:
            raise ValueError(
                f"The guess of the equilibrium must be shaped like the state, {self.flat.states}."
            ) from None

    def delays(self, x: Array) -> Float[Array, " reads"]:
        """One that depends on the state counts with its value at `x`, where x' is 0."""
        system = self.flat.system
        problem = self.flat.problem
        delays = problem.delays
        if system.varying_delays:
            present = self.context(x[self.columns]).present
            delays = jnp.append(
                delays, system.varying_delays(problem.params, self.time, x, present)
            )
        delays = jnp.repeat(delays, x.size)
        if system.edges is None or problem.edge_delays is None:
            return delays
        exists = (problem.edge_sources >= 0) & (problem.edge_sources < len(system.edges.columns))  # pyright: ignore[reportOptionalOperand]
        edges = jnp.where(exists, problem.edge_delays, jnp.nan)
        return jnp.append(delays, jnp.repeat(edges, system.edges.columns.shape[1]))

    def linearise(self, x: Float[Array, " n"]) -> LinearEquation:
        present, past = jax.jacrev(self._slope, (1, 2))(self.time, x, x[self.columns])
        return LinearEquation(present, past, self.delays(x), self.columns)

    def is_on_a_threshold(self, x: Array) -> Bool[Array, ""]:
        """Whether the dynamics jump at `x`, where they then have no linearisation."""
        if (events := self.flat.system.events) is None or not events.rounds:
            return jnp.array(False)
        x, params = lax.stop_gradient((x, self.flat.problem.params))
        levels = events.levels(params, self.time, x, self.context(x[self.columns]))
        levels = levels[events.declared :]
        gaps = jnp.where(np.array(events.rounds), levels - jnp.round(levels), levels)
        return jnp.any(jnp.abs(gaps) <= 8 * jnp.finfo(x.dtype).eps * jnp.max(jnp.abs(x)))

    def assumptions(self) -> Assumptions:
        system = self.flat.system
        problem = self.flat.problem
        x = problem.initial
        switches = problem.switch_times.size

        def at_time(t: Array) -> Array:
            slope = self._slope(t, x, x[self.columns])
            present = self.context(x[self.columns]).present
            varying = system.varying_delays
            return jnp.append(slope, varying(problem.params, t, x, present)) if varying else slope

        frozen = "the last switch or sample" if switches or problem.input_times else "the start"
        taken = {
            f"its last stage, {switches}": switches,
            "each input at its last value": problem.input_times,
            f"t frozen at {frozen}": TracedFunction(at_time, problem.start).reads[0],
            "no event fired": system.events and system.events.declared,
        }
        if not (listed := [text for text, applies in taken.items() if applies]):
            return Assumptions(())
        message = (
            f"The model depends on time, so it is analysed with {', and '.join(listed)}. For "
            "another case, give it those values as constants."
        )
        return Assumptions((message,))
