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
    """What had to be settled to make the model independent of time.

    They are known when the model is traced, and leave a compiled program as static data.
    """

    phrases: tuple[str, ...] = field(metadata={"static": True})


class SteadyModel(NamedTuple):
    """A model once all of its switches and inputs' samples have passed."""

    flat: FlatModel

    @staticmethod
    def of(model: Model) -> "SteadyModel":
        # Nothing is integrated, so the output time and the tolerances are placeholders.
        flat = flatten_model(model, read_start_time(model)[None], rtol=1.0, atol=1.0)
        if flat.system.neutral:
            raise NotImplementedError(
                "dynamics reads ctx.lagged_slope, but stability analysis doesn't cover neutral "
                "equations. stability.lyapunov gives the growth rate of their solutions."
            )
        return SteadyModel(flat)

    @property
    def time(self) -> Float[Array, ""]:
        """The last primary breakpoint, at which `t` is frozen."""
        times = self.flat.problem.primaries
        return jnp.max(jnp.where(jnp.isfinite(times), times, -jnp.inf))

    @property
    def columns(self) -> Int[Array, " reads"]:
        """The entry of the state that each read takes: first for plain delays, then for edges."""
        system = self.flat.system
        problem = self.flat.problem
        whole_state = np.arange(problem.initial.size, dtype=np.int32)
        for_delays = np.tile(whole_state, len(system.delay_positions))
        if system.edges is None:
            return jnp.asarray(for_delays)

        for_edges = jnp.asarray(system.edges.columns)[problem.edge_sources]
        return jnp.append(for_delays, for_edges)

    def context(self, reads: Float[Array, " reads"]) -> FlatContext:
        """What `dynamics` sees in the last stage, when its delayed reads have these values."""
        system = self.flat.system
        problem = self.flat.problem
        events = system.events

        n_delays = len(system.delay_positions)
        n_lagged = n_delays * problem.initial.size
        lagged = reads[:n_lagged].reshape(n_delays, problem.initial.size)
        edges = reads[n_lagged:].reshape(problem.edge_count, -1) if system.edges else None

        return FlatContext(
            lagged=lagged,
            lagged_slope=jnp.zeros_like(lagged),
            stage=jnp.int32(problem.switch_times.size),
            inputs=tuple(pieces[-1, 0] for pieces in problem.input_pieces),
            pieces=jnp.zeros(len(problem.input_pieces), jnp.int32),
            side=jnp.zeros((), reads.dtype),
            fired=jnp.zeros(events.declared, jnp.int32) if events and events.declared else None,
            held=jnp.full(len(events.rounds), LIVE, jnp.int32) if events else None,
            edges=edges,
        )

    def _slope(self, t: Array, x: Array, reads: Array) -> Array:
        return self.flat.system.dynamics(self.flat.problem.params, t, x, self.context(reads))

    def _append_varying_delays(self, values: Array, t: Array, x: Array) -> Array:
        """`values`, followed by any delays that vary, if the state has always been `x`."""
        varying_delays = self.flat.system.varying_delays
        if not varying_delays:
            return values
        present = self.context(x[self.columns]).present
        return jnp.append(values, varying_delays(self.flat.problem.params, t, x, present))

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
        """The delay of each read.

        One that depends on the state counts with its value at `x`. Its change has no effect to
        first order, since that is multiplied by x', which is 0.
        """
        edges = self.flat.system.edges
        problem = self.flat.problem
        plain_delays = self._append_varying_delays(problem.delays, self.time, x)
        delays = jnp.repeat(plain_delays, x.size)
        if edges is None or problem.edge_delays is None:
            return delays

        # JAX would clip a source that is no node. A delay of NaN gets it reported instead.
        n_nodes, node_size = edges.columns.shape
        sources = jnp.asarray(problem.edge_sources)
        is_node = (sources >= 0) & (sources < n_nodes)
        edge_delays = jnp.where(is_node, problem.edge_delays, jnp.nan)
        return jnp.append(delays, jnp.repeat(edge_delays, node_size))

    def linearise(self, x: Float[Array, " n"]) -> LinearEquation:
        """The equation of small departures from the constant state `x`."""
        present, past = jax.jacrev(self._slope, argnums=(1, 2))(self.time, x, x[self.columns])
        return LinearEquation(present, past, self.delays(x), self.columns)

    def is_on_a_threshold(self, x: Array) -> Bool[Array, ""]:
        """Whether the dynamics jump at `x`, where they then have no linearisation."""
        events = self.flat.system.events
        if events is None or not events.rounds:
            return jnp.array(False)

        x = lax.stop_gradient(x)
        params = lax.stop_gradient(self.flat.problem.params)
        all_levels = events.levels(params, self.time, x, self.context(x[self.columns]))
        levels = all_levels[events.declared :]

        # A rounding jumps at every integer level, and a comparison at zero.
        gaps = jnp.where(np.array(events.rounds), levels - jnp.round(levels), levels)
        round_off = 8 * jnp.finfo(x.dtype).eps * jnp.max(jnp.abs(x))
        return jnp.any(jnp.abs(gaps) <= round_off)

    def _reads_time(self) -> bool:
        """Whether the dynamics or the delays depend on `t` itself."""
        problem = self.flat.problem
        x = problem.initial

        def slope_and_delays(t: Array) -> Array:
            return self._append_varying_delays(self._slope(t, x, x[self.columns]), t, x)

        (reads_time,) = TracedFunction(slope_and_delays, problem.start).reads
        return reads_time

    def assumptions(self) -> Assumptions:
        """How this model differs from the user's."""
        events = self.flat.system.events
        n_switches = self.flat.problem.switch_times.size
        has_inputs = bool(self.flat.problem.input_times)

        phrases = []
        if n_switches:
            phrases.append(f"its last stage, {n_switches}")
        if has_inputs:
            phrases.append("each input at its last value")
        if self._reads_time():
            moment = "the last switch or sample" if n_switches or has_inputs else "the start"
            phrases.append(f"t frozen at {moment}")
        if events and events.declared:
            phrases.append("no event fired")
        return Assumptions(tuple(phrases))
