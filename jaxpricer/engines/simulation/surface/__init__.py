"""Whole surfaces of calls and puts by simulation, to within a basis point or two of volatility: for levered models."""
