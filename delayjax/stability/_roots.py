"""`roots` and `abscissa` of a model, with derivatives.

The search runs on the host, where its size can follow the numbers even under `jit`. Derivatives
need only the characteristic matrix at the roots, and are JAX's.
"""

import math
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from .. import _plots as plots
from .._jax.arrays import on_host, whole_number
from .._jax.devices import chosen_cores
from .._jax.threads import share_out
from .._model.model import Model
from . import _findings as findings
from ._alerts import raise_if, warn_if
from ._collocation import EquationBatch
from ._equilibrium import Equilibrium, checked_equilibrium
from ._spectrum import Spectrum, spectrum
from ._steady import LinearEquation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMBERS_AT_ONCE = 2**11
"""About how many entries of `present` one task of the search takes on."""

_BAD_DELAY = (
    "A delay is negative or not finite, or an edge's source is no node. If you vary a delay, "
    "keep its range from zero up. Otherwise delayjax.solve names the one at fault."
)
_NO_DERIVATIVE = (
    "dynamics has no derivative at the equilibrium: it jumps there, or its slope is infinite. "
    "Smooth it, as with jnp.tanh for a sign."
)


def spectrum_on_host(count: int, linear: LinearEquation) -> Spectrum:
    """The `count` rightmost roots, for any batch axes. The batch is shared among the cores."""
    batch_shape = linear.present.shape[:-2]
    n_members = math.prod(batch_shape)
    n, n_reads = linear.past.shape[-2:]
    present = np.asarray(linear.present, float).reshape(n_members, n, n)
    past = np.asarray(linear.past, float).reshape(n_members, n, n_reads)
    delays = np.asarray(linear.delays, float).reshape(n_members, n_reads)
    columns = np.asarray(linear.columns).reshape(n_members, n_reads)

    # The chunks are fixed, so that no result depends on the number of cores.
    read_the_same_columns = (columns == columns[:1]).all()
    chunk_size = max(_NUMBERS_AT_ONCE // n**2, 1) if read_the_same_columns else 1
    n_chunks = math.ceil(n_members / chunk_size)

    def search(chunks: range) -> Spectrum:
        first = chunks.start * chunk_size
        members = slice(first, chunks.stop * chunk_size)
        equations = EquationBatch(present[members], past[members], delays[members], columns[first])
        return spectrum(equations, count)

    parts = share_out(search, n_chunks, most=1, cores=chosen_cores(), done=lambda _: None)

    roots = np.concatenate([part.roots for part in parts])
    dtype = np.result_type(linear.present.dtype, np.complex64)
    return Spectrum(
        roots=roots.astype(dtype).reshape(*batch_shape, count),
        multiple=np.concatenate([part.multiple for part in parts]).reshape(batch_shape),
        complete=np.concatenate([part.complete for part in parts]).reshape(batch_shape),
    )


def _characteristic_matrix(linear: LinearEquation, s: Array) -> Complex[Array, "n n"]:
    """D(s) = s I - present - the delayed terms times exp(-s delay)."""
    present = linear.present.astype(s.dtype)
    past = linear.past.astype(s.dtype)
    delayed = past * jnp.exp(-s * linear.delays.astype(s.dtype))[None]
    undelayed = s * jnp.eye(len(present), dtype=s.dtype) - present
    return undelayed.at[:, linear.columns].add(-delayed)


def _null_vectors(matrix: Array) -> tuple[Array, Array]:
    """u and v with u @ matrix = 0 and matrix @ v = 0, which have derivatives.

    The decomposition itself is not differentiated. Corrections with its pseudo-inverse supply the
    derivatives instead, one more order each.
    """
    left, singular_values, right = jnp.linalg.svd(lax.stop_gradient(matrix))
    round_off = jnp.finfo(singular_values.dtype).eps ** 0.75 * singular_values[0]
    regular = (singular_values > round_off).at[-1].set(False)
    divisors = jnp.where(regular, singular_values, 1)
    reciprocals = jnp.where(regular, 1 / divisors, 0).astype(matrix.dtype)
    inverse = (right.conj().T * reciprocals[None]) @ left.conj().T

    u = left[:, -1].conj()
    v = right[-1].conj()
    for _ in range(2):
        u = u - u @ matrix @ inverse
        v = v - inverse @ (matrix @ v)
    return u, v


def _root_tangent(linear: LinearEquation, tangent: LinearEquation, root: Array) -> Array:
    """A simple root's change, -(u dD v) / (u dD/ds v). It is 0 for padding of minus infinity."""
    finite = jnp.isfinite(root)
    root = jnp.where(finite, root, 1)
    u, v = _null_vectors(_characteristic_matrix(linear, root))

    _, change = jax.jvp(partial(_characteristic_matrix, s=root), (linear,), (tangent,))
    _, slope = jax.jvp(partial(_characteristic_matrix, linear), (root,), (jnp.ones_like(root),))
    denominator = jnp.where(finite, u @ slope @ v, 1)
    return -(u @ change @ v) * jnp.where(finite, 1 / denominator, 0)


root_tangents = jax.jit(jax.vmap(_root_tangent, in_axes=(None, None, 0)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _spectrum(count: int, linear: LinearEquation) -> Spectrum:
    """`spectrum_on_host`, for numbers that may be traced."""
    known = on_host(linear)
    if known is not None:
        return jax.tree.map(jnp.asarray, spectrum_on_host(count, known))

    roots = jax.ShapeDtypeStruct((count,), jnp.result_type(linear.present.dtype, 1j))
    flag = jax.ShapeDtypeStruct((), bool)
    shapes = Spectrum(roots, multiple=flag, complete=flag)  # pyright: ignore[reportArgumentType]
    search = partial(spectrum_on_host, count)
    return jax.pure_callback(search, shapes, linear, vmap_method="broadcast_all")


@_spectrum.defjvp
def _spectrum_jvp(
    count: int, primals: tuple[LinearEquation], tangents: tuple[LinearEquation]
) -> tuple[Spectrum, Spectrum]:
    (linear,) = primals
    (tangent,) = tangents
    found = _spectrum(count, linear)
    warn_if(found.multiple, findings.MULTIPLE_ROOT)

    no_tangent = np.zeros((), jax.dtypes.float0)
    changes = root_tangents(linear, tangent, found.roots)
    return found, Spectrum(changes, multiple=no_tangent, complete=no_tangent)  # pyright: ignore[reportArgumentType]


def checked_roots(rest: Equilibrium, count: int) -> Complex[Array, " count"]:
    """The rightmost roots. Raises a `ValueError` if the linearisation is invalid."""
    linear = rest.linear
    if not linear.delays.size:
        count = min(count, len(linear.present))
    found = _spectrum(count, linear)
    warn_if(~found.complete, findings.INCOMPLETE_SEARCH)

    is_bad_delay = ~(linear.delays >= 0) | jnp.isinf(linear.delays)
    roots = raise_if(is_bad_delay, _BAD_DELAY, found.roots)
    has_no_derivative = ~rest.smooth | jnp.isnan(found.roots).any()
    return raise_if(has_no_derivative, _NO_DERIVATIVE, roots)


def roots(model: Model, at: PyTree | None = None, count: int = 6) -> Complex[Array, " count"]:
    """The rightmost characteristic roots of an equilibrium, which is stable if all lie left of 0.

    `jit`, `vmap` and `grad` apply. A derivative includes the shift of the equilibrium.

    Args:
        model: The equation and its parameters.
        at: The equilibrium or a guess of it; by default the initial state.
        count: How many. They come by falling real part, with the upper one of a pair first. A model
            without delays has no more than it has states. If delays have no effect, the rest are
            minus infinity.

    Returns:
        Complex numbers, in units of one over the model's time. A real part is a growth rate, and
        an imaginary part an angular frequency.

    Raises:
        ValueError: If there is no equilibrium near the guess, or no linearisation there.
        NotImplementedError: For a neutral equation.

    Warns:
        UserWarning: If the model depends on time, a root is zero, or a multiple root is
            differentiated.

    Example:
        >>> roots = dj.stability.roots(MackeyGlass(delay=4.0), count=2)
        >>> is_stable = roots[0].real < 0
    """
    rest = checked_equilibrium(model, at)
    warn_if(~rest.isolated & rest.smooth, findings.ZERO_ROOT_INCLUDED)
    return checked_roots(rest, whole_number("count", count))


def abscissa(model: Model, at: PyTree | None = None) -> Float[Array, ""]:
    """The largest real part of a characteristic root: the growth rate of a small departure.

    Its arguments, errors and warnings are those of `roots`.
    """
    return roots(model, at, count=1)[0].real


def plot_roots(
    roots: Complex[ArrayLike, " count"], path: plots.Path = None, *, ax: plots.Panels = None
) -> "Figure":
    """Draw roots in the complex plane, with the unstable half shaded.

    Args:
        roots: What `roots` returned.
        path: Where to save the figure.
        ax: An existing axes to draw in.
    """
    if isinstance(roots, Model):
        raise TypeError("plot_roots takes the roots: pass stability.roots(model).")
    points = np.ravel(np.asarray(roots, complex))
    return plots.roots_figure(points, plots.PlotOptions(path, ax=ax))
