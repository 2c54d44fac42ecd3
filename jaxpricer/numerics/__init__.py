"""Special functions, quadrature, Riccati steps, Black's formula and its inverse."""
