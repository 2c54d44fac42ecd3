"""Model parameters and their transforms."""
