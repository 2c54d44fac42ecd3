"""Elementary and special functions, loops, quadrature, Riccati steps, and Black's and Bachelier's formulas."""
