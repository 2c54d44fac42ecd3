"""Netting sets through time: exposure, collateral, CVA and DVA, and their sensitivities."""
