"""Contracts on the index's log returns, priced from the transform."""
