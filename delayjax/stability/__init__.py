"""The stability of a model's equilibrium, and the Lyapunov exponents of its motion.

- `_steady`: the model as a function of a constant state, and its linearisation.
- `_equilibrium`: Newton's method on that.
- `_collocation`, `_bounds`, `_spectrum`: the characteristic roots of a linear equation, in NumPy.
- `_roots`: the same for a model, with derivatives.
- `_varied`: the model as a function of the parameters that are varied.
- `_critical`, `_chart`: stability along one parameter, and over two.
- `_lyapunov`: tangents carried along a long run.
- `_findings`, `_alerts`: the warnings, and how they and errors leave compiled code.
"""

from ._chart import Chart, chart
from ._critical import Critical, critical
from ._equilibrium import equilibrium
from ._lyapunov import Lyapunov, lyapunov
from ._roots import abscissa, plot_roots, roots

__all__ = [
    "Chart",
    "Critical",
    "Lyapunov",
    "abscissa",
    "chart",
    "critical",
    "equilibrium",
    "lyapunov",
    "plot_roots",
    "roots",
]
