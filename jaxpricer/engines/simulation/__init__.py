"""Prices from simulated paths."""
