"""The kinds of warning that `tune` gives."""

import enum


class TuningKind(enum.StrEnum):
    """What a `Finding` of a `Tuning` is about."""

    HIGH_PEAK_SENSITIVITY = enum.auto()
    POOR_WORST_CASE = enum.auto()
    UNBOUNDED_PARAMETER = enum.auto()
    DETUNED = enum.auto()
    DEAD_TIME_UNDER_A_SAMPLE = enum.auto()
    NO_LAG = enum.auto()
    NO_DERIVATIVE = enum.auto()
