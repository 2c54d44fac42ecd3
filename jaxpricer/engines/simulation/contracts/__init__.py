"""Contracts on simulated paths: their events, exercise policies and bounds."""
