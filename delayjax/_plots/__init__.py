"""The figures of all results, drawn from plain arrays, with a module for each subject.

Only this package imports matplotlib, and only inside functions, so `import delayjax` doesn't load
it. Text that comes from the user is escaped or drawn with `parse_math=False`, as a name may
hold a `$`. Only the labels given to a plot may be mathematics.
"""

from .figures import MAX_PANELS, Path, check_figure_path, curves_figure
from .fits import FittedOutput, fit_figure, subjects_figure
from .fronts import front_figure
from .linear import Delay, Identified, identification_figure
from .measurements import MeasuredOutput
from .multimodel import BlendedRecord, multimodel_figure
from .options import Labels, Log, Panels, PlotOptions
from .stability import chart_figure, roots_figure
from .tuning import LoopResponse, tuning_figure
from .uncertainty import band_figure, profile_figure

__all__ = [
    "MAX_PANELS",
    "BlendedRecord",
    "Delay",
    "FittedOutput",
    "Identified",
    "Labels",
    "Log",
    "LoopResponse",
    "MeasuredOutput",
    "Panels",
    "Path",
    "PlotOptions",
    "band_figure",
    "chart_figure",
    "check_figure_path",
    "curves_figure",
    "fit_figure",
    "front_figure",
    "identification_figure",
    "multimodel_figure",
    "profile_figure",
    "roots_figure",
    "subjects_figure",
    "tuning_figure",
]
