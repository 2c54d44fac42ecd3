"""Elementary and special functions, loops, quadrature, Riccati steps, Black's formula and its inverse."""

from jaxpricer.numerics.normal import bachelier_price

__all__ = ["bachelier_price"]
