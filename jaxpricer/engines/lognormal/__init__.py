"""Quantos and options on two indices, whose forwards are lognormal together."""
