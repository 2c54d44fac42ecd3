"""Cosine sums, contour integration and Monte Carlo."""
