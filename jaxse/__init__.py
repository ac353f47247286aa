"""Monte Carlo studies of power-system forecasting-aided state estimation, in JAX."""
