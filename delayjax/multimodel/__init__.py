"""Local ARX models blended along a scheduling variable, with an unknown delay, by EM.

An ARX model is a linear regression of the output on past outputs and inputs. `fit` finds one for
each operating point, by expectation maximisation (EM). The scheduling variable is given as known
values, or as noisy `Readings`.

- `_fit`: checks the arguments.
- `_schedules`, `_particles`: from the scheduling variable to a few likely values for each sample.
- `_arx`, `_em`: the model, and its estimation.
- `_result`, `_findings`, `_saving`: the result, its warnings, and its file.
"""

from ._fit import fit
from ._result import Fit
from ._schedules import LinearSchedule, NonlinearSchedule, Readings, Smoothed, smooth

__all__ = ["Fit", "LinearSchedule", "NonlinearSchedule", "Readings", "Smoothed", "fit", "smooth"]
