"""The fit of a local-stochastic volatility: ordinary parameters by Fourier prices, then a leverage by simulation."""
