"""The outputs of a model as the panels of a plot: their names and their measurements."""

import jax
import numpy as np

from .._plots import MeasuredOutput
from .data.samples import Outputs, Samples


def _leaf_name(path: jax.tree_util.KeyPath) -> str:
    """Such as `tank.level` for keys and fields, or `output[0]` if a position comes first."""
    text = ""
    for step in path:
        key = getattr(step, "key", getattr(step, "name", None))
        text += str(step) if key is None else f".{key}"
    if text.startswith("."):
        return text[1:]
    return "output" + text


def panel_names(ys: Outputs) -> list[str]:
    """A name for each column of the outputs: its key if it has one, or else its position."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(ys):
        for index in np.ndindex(leaf.shape[1:]):
            suffix = str(list(index)) if index else ""
            names.append(_leaf_name(path) + suffix)
    return names


def measured(samples: Samples, column: int) -> MeasuredOutput:
    """The samples of one output. All are missing if the data has only times."""
    ts = np.asarray(samples.ts)
    values = np.full(ts.shape, np.nan)
    sigma = None
    censoring = np.zeros(ts.shape)
    if samples.ys is not None:
        values = np.asarray(samples.ys)[:, column]
    if samples.sigma is not None:
        sigma = np.asarray(samples.sigma)[:, column]
    if samples.censoring is not None:
        censoring = np.asarray(samples.censoring)[:, column]
    return MeasuredOutput(ts, values, sigma, censoring)
