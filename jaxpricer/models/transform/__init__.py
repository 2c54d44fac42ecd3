"""The one problem behind every model and Fourier product.

For each row, a pair of dates, it asks for `log E[exp(s z2 + (tilt - s) z1)]`, where `z` is the change in the log of
a forward index. A model reduces that to five coefficients, which are polynomials in `s`, and its volatility solves
for them. Arrays run over segments of time, then quadrature nodes if any, then rows. docs/models.md derives it.
"""

from jaxpricer.models.transform.clock import Clock, Dates
from jaxpricer.models.transform.problem import Coefficients, Problem, Resolution, Solver
from jaxpricer.models.transform.solution import Moment, Transform

__all__ = ["Clock", "Coefficients", "Dates", "Moment", "Problem", "Resolution", "Solver", "Transform"]
