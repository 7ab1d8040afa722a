"""`roots` and `abscissa` of a model, with derivatives.

The search runs on the host, where its size can follow the numbers even under `jit`. Derivatives
need only the characteristic matrix at the roots, and are JAX's.
"""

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
from ._alerts import raise_if, warn_if
from ._collocation import EquationBatch
from ._equilibrium import Equilibrium, checked_equilibrium
from ._spectrum import Spectrum, spectrum
from ._steady import LinearEquation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMBERS_AT_ONCE = 2**11
ZERO_ROOT = (
    "There is a characteristic root at zero, as when a quantity is conserved or all phases can "
    "shift together."
)
INCOMPLETE = (
    "The search for roots was cut short, so one at a very high frequency may lie further right. "
    "The model has delayed terms that are far faster than its longest delay."
)


def spectrum_on_host(count: int, linear: LinearEquation) -> Spectrum:
    """For a `LinearEquation` with any batch axes, which are shared among the cores."""
    batch = linear.present.shape[:-2]
    n, reads = linear.past.shape[-2:]
    total = int(np.prod(batch))
    shapes = (n, n), (n, reads), (reads,)
    flat = [
        np.asarray(part, float).reshape(total, *own)
        for part, own in zip(linear, shapes, strict=False)
    ]
    columns = np.asarray(linear.columns).reshape(total, reads)
    # Fixed parts, so that no result depends on the number of cores.
    size = max(_NUMBERS_AT_ONCE // n**2, 1) if (columns == columns[:1]).all() else 1

    def run(parts: range) -> Spectrum:
        members = slice(parts.start * size, parts.stop * size)
        present, past, delays = (part[members] for part in flat)
        return spectrum(EquationBatch(present, past, delays, columns[members][0]), count)

    results = share_out(run, -(-total // size), 1, chosen_cores(), lambda _: None)
    roots, *flags = (np.concatenate(parts) for parts in zip(*results, strict=True))
    roots = roots.astype(np.result_type(linear.present.dtype, np.complex64))
    return Spectrum(roots.reshape(*batch, count), *(flag.reshape(batch) for flag in flags))


def _characteristic(linear: LinearEquation, root: Array) -> Complex[Array, "n n"]:
    present = linear.present.astype(root.dtype)
    past = linear.past.astype(root.dtype)
    delayed = past * jnp.exp(-root * linear.delays.astype(root.dtype))[None]
    matrix = root * jnp.eye(len(present), dtype=root.dtype) - present
    return matrix.at[:, linear.columns].add(-delayed)


def _root_tangent(linear: LinearEquation, tangent: LinearEquation, root: Array) -> Array:
    """-(u* dD v) / (u* dD/ds v), with null vectors that move too, for higher derivatives."""
    finite = jnp.isfinite(root)
    root = jnp.where(finite, root, 1)
    matrix = _characteristic(linear, root)
    left, values, right = jnp.linalg.svd(lax.stop_gradient(matrix))
    regular = (values > jnp.finfo(values.dtype).eps ** 0.75 * values[0]).at[-1].set(False)
    scales = jnp.where(regular, 1 / jnp.where(regular, values, 1), 0).astype(root.dtype)
    inverse = (right.conj().T * scales[None]) @ left.conj().T
    u = left[:, -1].conj()
    v = right[-1].conj()
    for _ in range(2):
        u = u - u @ matrix @ inverse
        v = v - inverse @ (matrix @ v)
    by_parameters = jax.jvp(lambda linear: _characteristic(linear, root), (linear,), (tangent,))[1]
    by_root = jax.jvp(partial(_characteristic, linear), (root,), (jnp.ones_like(root),))[1]
    rate = jnp.where(finite, u @ by_root @ v, 1)
    return -(u @ by_parameters @ v) * jnp.where(finite, 1 / rate, 0)


root_tangents = jax.jit(jax.vmap(_root_tangent, (None, None, 0)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _spectrum(count: int, linear: LinearEquation) -> Spectrum:
    if (known := on_host(linear)) is not None:
        return jax.tree.map(jnp.asarray, spectrum_on_host(count, known))
    dtype = jnp.result_type(linear.present.dtype, 1j)
    flag = jax.ShapeDtypeStruct((), bool)
    shapes = Spectrum(jax.ShapeDtypeStruct((count,), dtype), flag, flag)  # pyright: ignore[reportArgumentType]
    search = partial(spectrum_on_host, count)
    return jax.pure_callback(search, shapes, linear, vmap_method="broadcast_all")


@_spectrum.defjvp
def _spectrum_jvp(
    count: int, primals: tuple[LinearEquation], tangents: tuple[LinearEquation]
) -> tuple:
    found = _spectrum(count, *primals)
    warn_if(
        found.multiple,
        "This is a derivative at a multiple characteristic root, where there is none unless the "
        "roots move together. Move the parameters a little.",
    )
    still = np.zeros((), jax.dtypes.float0)
    return found, Spectrum(root_tangents(*primals, *tangents, found.roots), still, still)  # pyright: ignore[reportArgumentType]


def roots_at(rest: Equilibrium, count: int) -> Complex[Array, " count"]:
    """The roots of a linearisation that may be invalid."""
    linear = rest.linear
    found = _spectrum(count if linear.delays.size else min(count, len(linear.present)), linear)
    warn_if(~found.complete, INCOMPLETE)
    bad_delay = (
        "A delay is negative or not finite, or an edge's source is no node. If you vary a delay, "
        "keep its range from zero up. Otherwise delayjax.solve names the one at fault."
    )
    roots = raise_if(~(linear.delays >= 0) | jnp.isinf(linear.delays), bad_delay, found.roots)
    no_slope = (
        "dynamics has no derivative at the equilibrium: it jumps there, or its slope is infinite. "
        "Smooth it, as with jnp.tanh for a sign."
    )
    return raise_if(~rest.smooth | jnp.isnan(found.roots).any(), no_slope, roots)


def roots(model: Model, at: PyTree | None = None, count: int = 6) -> Complex[Array, " count"]:
    """The rightmost characteristic roots of an equilibrium, which is stable if all lie left of 0.

    `jit`, `vmap` and `grad` apply. A derivative includes the shift of the equilibrium.

    Args:
        model: The equation and its parameters.
        at: The equilibrium or a guess of it; by default the initial state.
        count: How many. They come by falling real part, with the upper one of a pair first. A model
            without delays has no more than it has states. If delays have no effect, the rest are
            minus infinity.

    Raises:
        ValueError: If there is no equilibrium near the guess, or no linearisation there.
        NotImplementedError: For a neutral equation.

    Warns:
        UserWarning: If the model depends on time, a root is zero, or a multiple root is
            differentiated.
    """
    rest = checked_equilibrium(model, at)
    advice = " The other roots decide stability; or use the conservation law to drop one state."
    warn_if(~rest.isolated & rest.smooth, ZERO_ROOT + advice)
    return roots_at(rest, whole_number("count", count))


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
    return plots.roots_figure(np.ravel(np.asarray(roots, complex)), plots.PlotOptions(path, ax=ax))
