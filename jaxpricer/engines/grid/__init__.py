"""Finite differences, for models with up to three state variables."""
