"""Barriers under Black and Scholes, by formula."""
