"""`ModelWrapper`: a model that behaves as another one does, for a subclass to change in part."""

from typing import Any

from jaxtyping import Array, PyTree

from .model import Context, Model, history_at, setting


class ModelWrapper(Model):
    """The equation of `inner`, with the same past, delays, stages, inputs and outputs.

    It has no jumps, events or edges: the solver decides what to compile by whether a model has
    those, so `inner` must have none either.
    """

    inner: Any

    def dynamics(self, t: Array, x: PyTree, ctx: Context) -> PyTree:
        return self.inner.dynamics(t, x, ctx)

    def output(self, t: Array, x: PyTree, ctx: Context) -> PyTree:
        return self.inner.output(t, x, ctx)

    def history(self, t: Array) -> PyTree:
        return history_at(self.inner, t)

    def history_breakpoints(self) -> Any:
        return setting(self.inner, "history_breakpoints")

    def initial_state(self) -> PyTree:
        return setting(self.inner, "initial_state")

    def start_time(self) -> Any:
        return setting(self.inner, "start_time")

    def delays(self) -> Any:
        # A field may hold one function of (t, x, ctx), which `setting` would call.
        is_field = "delays" in vars(self.inner)
        return self.inner.delays if is_field else setting(self.inner, "delays")

    def switch_times(self) -> Any:
        return setting(self.inner, "switch_times")

    def inputs(self) -> Any:
        return setting(self.inner, "inputs")
