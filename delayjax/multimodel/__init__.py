"""Local ARX models blended along a scheduling variable, with an unknown delay, by EM."""

from ._fit import fit
from ._result import Fit
from ._schedules import LinearSchedule, NonlinearSchedule, Readings, Smoothed, smooth

__all__ = ["Fit", "LinearSchedule", "NonlinearSchedule", "Readings", "Smoothed", "fit", "smooth"]
