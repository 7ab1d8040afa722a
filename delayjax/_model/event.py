"""`Event`: something that happens when a function of the solution passes zero."""

import numbers
from collections.abc import Callable

import equinox as eqx
from jaxtyping import ArrayLike, PyTree


class Event(eqx.Module):
    """Fires when `condition` passes zero. Return a list of them from a model's `events()`.

    A zero at the start time doesn't fire, and an event's own action never fires it again.

    Args:
        condition: Takes `(t, x, ctx)` as `dynamics` does, and returns one number.
        direction: 1 to fire only when that rises through zero, -1 when it falls, or 0 for both.
        action: Takes `(t, x, ctx)` and returns the new state. Its `ctx.fired` counts this firing.
        terminal: Whether the solve ends here. Later outputs are then NaN.

    Raises:
        TypeError: If `condition` or `action` is no function.
        ValueError: If `direction` is not -1, 0 or 1.

    Example:
        `Event(lambda t, x, ctx: x[0], direction=-1, action=lambda t, x, ctx: x.at[1].mul(-0.9))`
        makes a ball bounce.
    """

    condition: Callable[..., ArrayLike]
    direction: int = eqx.field(static=True)
    action: Callable[..., PyTree] | None
    terminal: bool = eqx.field(static=True)

    def __init__(
        self,
        condition: Callable[..., ArrayLike],
        *,
        direction: int = 0,
        action: Callable[..., PyTree] | None = None,
        terminal: bool = False,
    ) -> None:
        if not callable(condition):
            raise TypeError(f"An Event's condition must be a function (t, x, ctx): {condition!r}.")
        if not (action is None or callable(action)):
            raise TypeError(f"An Event's action must be a function (t, x, ctx): {action!r}.")
        if not isinstance(direction, numbers.Real) or direction not in (-1, 0, 1):
            raise ValueError(f"An Event's direction must be -1, 0 or 1, got {direction!r}.")

        self.condition = condition
        self.action = action
        self.direction = int(direction)
        self.terminal = bool(terminal)
