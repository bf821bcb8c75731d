"""Monte Carlo studies of the model."""
