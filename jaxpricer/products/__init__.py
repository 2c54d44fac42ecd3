"""Contract terms and payoffs."""
