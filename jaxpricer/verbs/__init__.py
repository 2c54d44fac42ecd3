"""price, evaluate, implied_vol, greeks and simulate."""
