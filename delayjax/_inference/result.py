"""The base of the three public `Fit` classes.

It holds what doesn't depend on the kind of model: the frame of the printed report, the export to
JSON, and the check that a fit is a single one. A feature that every fit should have belongs here.
"""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from .._jax.transforms import is_traced, is_untransformed
from .archive import Path
from .display import Alert, Block, Printed
from .report import plain

Tree = TypeVar("Tree")


def snapshot(tree: Tree) -> Tree:
    """`tree` with a copy of each NumPy array, so that a caller's later writes can't reach a result.

    JAX arrays are immutable and need no copy. Converting to one wouldn't do instead: on a CPU it
    may share the NumPy array's memory.
    """
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


class FitResult(Printed, eqx.Module):
    """The result of any fit.

    It is a pytree, so it can be returned from `jit` and `vmap`. Its arrays may therefore be tracers
    or have leading batch axes; text and plots need a single fit with concrete numbers.

    A subclass implements the abstract members, and lists what `to_dict` exports in `_EXPORTED`.
    """

    _KIND: ClassVar[str]
    """What a saved file calls this kind of fit."""

    _EXPORTED: ClassVar[tuple[str, ...]]
    """The attributes that `to_dict` returns, in order."""

    _NOT_SINGLE: ClassVar[str] = (
        "This needs a single fit, outside jit. Pick one of a batch with "
        "jax.tree.map(lambda leaf: leaf[i], fits)."
    )
    """The message of `_require_single`."""

    @property
    @abc.abstractmethod
    def converged(self) -> Bool[Array, ""]:
        """Whether the optimiser met its stopping criterion."""

    @property
    @abc.abstractmethod
    def iterations(self) -> Int[Array, ""]:
        """How many iterations the optimiser took."""

    @property
    @abc.abstractmethod
    def warnings(self) -> list[str]:
        """What a reader of the estimates should know, one message for each finding."""

    @abc.abstractmethod
    def _batch_shape(self) -> tuple[int, ...]:
        """The leading axes that `vmap` has added; empty for a single fit."""

    @abc.abstractmethod
    def _is_traced(self) -> bool:
        """Whether a transformation such as `jit` hides the numbers."""

    @abc.abstractmethod
    def _report_parts(self) -> tuple[str, Sequence[Block]]:
        """The title of the report, and the parts between its headline and its warnings."""

    @abc.abstractmethod
    def _short_repr(self) -> str:
        """What a traced or batched fit prints, as it can't have a report."""

    def _effort(self) -> str:
        """The work done, as the end of the report's headline."""
        return f"{int(self.iterations)} iterations"

    def _require_single(self, *, allow_traced: bool = False) -> None:
        """Raise for a batch of fits, and for hidden numbers unless `allow_traced`."""
        if self._batch_shape() or (not allow_traced and self._is_traced()):
            raise ValueError(self._NOT_SINGLE)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain numbers, ready for JSON; None stands for NaN and infinity."""
        return plain({name: getattr(self, name) for name in self._EXPORTED})

    def save(self, path: Path) -> None:
        """Write the fit and its data to one file at exactly `path`, for `delayjax.load`.

        Any file that is there is replaced in one step, and stays whole if saving fails.

        Raises:
            ValueError: For a batch of fits, or under `jit`, `vmap` or `grad`.
            OSError: If the file can't be written.
        """
        if not is_untransformed() or any(map(is_traced, jax.tree.leaves(self))):
            raise ValueError(
                "Can't save under jit, vmap or grad. Return the fit, and then save it."
            )
        self._require_single()
        from .._saving import save  # late, since saving sits above every kind of result

        save(self, path)

    def _report(self) -> list[Block]:
        if self._batch_shape() or self._is_traced():
            return [self._short_repr()]
        title, body = self._report_parts()
        state = "converged" if self.converged else "NOT CONVERGED"
        return [f"{title}: {state} after {self._effort()}", *body, *map(Alert, self.warnings)]
