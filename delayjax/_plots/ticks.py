"""Labels for logarithmic axes. This loads matplotlib, so import it only inside functions."""

from matplotlib.axis import Axis
from matplotlib.ticker import LogFormatterSciNotation


class _PlainLogFormatter(LogFormatterSciNotation):
    """Plain numbers on an axis of everyday sizes, where 1.42 x 10^0 would overlap its neighbour."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        label = super().__call__(x, pos)  # empty for a tick that gets none
        ends = self.axis.get_view_interval() if self.axis else ()
        is_everyday = all(1e-4 < end < 1e5 for end in ends)
        return f"{x:g}" if label and is_everyday else label


def label_log_ticks(axis: Axis) -> None:
    """Give a logarithmic axis short labels."""
    axis.set_major_formatter(_PlainLogFormatter())
    axis.set_minor_formatter(_PlainLogFormatter())
