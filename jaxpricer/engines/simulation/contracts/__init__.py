"""Contracts along paths on a fixed grid of times, from scrambled Sobol points, in a form that reverse mode can take."""
