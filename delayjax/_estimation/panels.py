"""The outputs of a model as the panels of a plot: their names and their measurements."""

import jax
import numpy as np

from .._plots import MeasuredOutput
from .data.samples import Outputs, Samples


def panel_names(ys: Outputs) -> list[str]:
    """A name for each column of the outputs: its key if it has one, or else its position."""

    def name(path: jax.tree_util.KeyPath) -> str:
        keys = (getattr(key, "key", getattr(key, "name", None)) for key in path)
        text = "".join(
            str(step) if k is None else f".{k}" for k, step in zip(keys, path, strict=True)
        )
        return text[1:] if text.startswith(".") else "output" + text

    return [
        name(path) + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(ys)
        for index in np.ndindex(leaf.shape[1:])
    ]


def measured(samples: Samples, column: int) -> MeasuredOutput:
    """The samples of one output. All are missing if the data has only times."""
    ts = np.asarray(samples.ts)
    values, sigma, censoring = (
        None if matrix is None else np.asarray(matrix)[:, column]
        for matrix in (samples.ys, samples.sigma, samples.censoring)
    )
    values = np.full(ts.shape, np.nan) if values is None else values
    return MeasuredOutput(ts, values, sigma, np.zeros(ts.shape) if censoring is None else censoring)
