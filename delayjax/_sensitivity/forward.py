"""The Jacobian of a model's outputs, by integrating the sensitivities together with the state."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._solver.autodiff.primitives import integrate
from .._solver.options import Options, choose_scheme
from .._solver.problem.flat import Problem, System
from .._solver.raising import most_urgent
from .._solver.scheme import Setup
from .forward_equations import ForwardEquations, ForwardParams, ProblemTangent, stack_sensitivities
from .forward_events import with_event_rates
from .parametric import NotCovered, ParametricProblem, require_coverage

_DIRECTIONS_AT_ONCE = 32
"""More parameters are divided among several solves, since each one lengthens the state."""


def _augment(
    parametric: ParametricProblem, directions: Float[Array, "directions p"]
) -> tuple[System, Problem]:
    """The delay equation of the state and its sensitivities in these directions."""
    system = parametric.system
    problem = parametric.problem
    equations = ForwardEquations(system, parametric.depends_on_x.params, problem.initial.size)
    augmented_system = dataclasses.replace(
        system,
        dynamics=equations.dynamics,
        history=equations.history,
        output=equations.output,
        jump=equations.jump,
        output_size=system.output_size * (1 + len(directions)),
        jumps_everywhere=True,
        reads_slopes=True,
    )

    derivatives = jax.vmap(parametric.tangent)(directions)
    tangents = ProblemTangent(
        params=derivatives.params,
        delays=derivatives.delays,
        primaries=jax.vmap(lambda each: each.primaries)(derivatives),
        input_pieces=derivatives.input_pieces,
    )
    augmented_problem = problem._replace(
        params=ForwardParams(problem, problem.primaries, tangents),
        initial=stack_sensitivities(problem.initial, derivatives.initial),
    )
    if system.events:
        return with_event_rates(equations, augmented_system, augmented_problem)
    return augmented_system, augmented_problem


def _integrate_directions(
    parametric: ParametricProblem, options: Options, directions: Float[Array, "directions p"]
) -> tuple[Float[Array, "times 1+directions outputs"], Array]:
    """The outputs followed by their derivatives, and the packed outcome."""
    system, problem = _augment(parametric, directions)
    # A sensitivity jumps where the state has a kink, so it is one order rougher.
    scheme = choose_scheme(options, parametric.system, problem, rougher=1)
    scheme = dataclasses.replace(scheme, differentiated=True)
    samples, outcome, _ = integrate(Setup(system, scheme, problem))
    return samples.ys.reshape(problem.ts.size, -1, parametric.system.output_size), outcome


def forward_jacobian(
    parametric: ParametricProblem, options: Options
) -> tuple[Float[Array, "times outputs"], Float[Array, "times outputs p"], Array]:
    """The flat outputs, their Jacobian with respect to the parameters, and the packed outcome."""
    require_coverage(parametric.system, "forward system")
    if parametric.system.reverse_only:
        raise NotCovered("The forward system can't pass through a model's jax.custom_vjp.")

    # The chunks are of equal size. An index past the last parameter gives a direction of zeros.
    n_parameters = parametric.x.size
    n_chunks = math.ceil(n_parameters / _DIRECTIONS_AT_ONCE)
    chunk_size = math.ceil(n_parameters / n_chunks)
    chunks = jnp.arange(n_chunks * chunk_size).reshape(n_chunks, chunk_size)

    def integrate_chunk(indices: Array) -> tuple[Array, Array]:
        directions = jax.nn.one_hot(indices, n_parameters, dtype=parametric.x.dtype)
        return _integrate_directions(parametric, options, directions)

    stacked, outcomes = lax.map(integrate_chunk, chunks)
    _, n_times, _, n_outputs = stacked.shape
    ys = stacked[0, :, 0]
    derivatives = stacked[:, :, 1:]  # chunks, times, directions, outputs
    jacobian = jnp.transpose(derivatives, (1, 3, 0, 2)).reshape(n_times, n_outputs, -1)
    return ys, jacobian[..., :n_parameters], most_urgent(outcomes)
