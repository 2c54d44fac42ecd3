"""Curves, dates and tenors, FX delta conventions."""
