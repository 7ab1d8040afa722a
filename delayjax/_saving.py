"""`save` and `load`: between a file and the kind of fit that it holds.

This sits above all three kinds of result, and imports the code for a kind only when it is needed.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx

from ._estimation.objectives.interface import Objective
from ._inference.archive import Path, read_archive, refuse_arguments, write_archive
from ._jax.transforms import is_untransformed


def save(fit: Any, path: Path) -> None:
    """Write a single fit of any kind. Users call `fit.save`, which checks the fit first."""
    if fit._KIND == "delay":
        from ._estimation.saving import write_fit
    elif fit._KIND == "linear":
        from .linear._saving import write_fit
    else:
        from .multimodel._saving import write_fit
    write_archive(path, write_fit(fit))


def load(
    path: Path,
    like: eqx.Module | Sequence[eqx.Module] | None = None,
    *,
    objective: Objective | None = None,
) -> Any:
    """Read a fit of any kind that its `save` has written. No code in the file is run.

    Args:
        path: The file.
        like: A model of the class and structure that was fitted; for several experiments, one for
            all or a list of one each. Its numbers and signals are replaced by the file's, and it
            is solved once, to check that its equations give the saved outputs. A linear fit needs
            it only if its model has a class of your own, and a multi-model fit never does.
        objective: The objective again, if it has a function of your own, as `Cost` does.

    Returns:
        A `Fit`, a `linear.Fit` or a `multimodel.Fit`.

    Raises:
        ValueError: If the file is damaged, is from a newer release or in another float type than
            JAX is set to, or if `like` or `objective` is missing or not what was fitted.

    Example:
        After `fit.save("growth.fit")`, call `load("growth.fit", like=Population(1.0, 1.0))`.
    """
    if not is_untransformed():
        raise ValueError("load can't check a fit under jit, vmap or grad. Call it outside them.")
    archive = read_archive(path)
    kind = archive.choice("kind", ("delay", "linear", "multimodel"))
    if kind == "delay":
        from ._estimation.saving import read_fit

        return read_fit(archive, like, objective)
    if kind == "linear":
        from .linear._saving import read_fit

        refuse_arguments(archive, objective=objective)
        return read_fit(archive, like)
    from .multimodel._saving import read_fit

    refuse_arguments(archive, like=like, objective=objective)
    return read_fit(archive)
