"""Swaptions, caps and floors under Gaussian factors."""
