"""Risk-neutral scenarios as a file, with the tests that an insurer asks of them."""
