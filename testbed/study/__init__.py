"""The algorithms on the model alone, without radios: Monte Carlo studies, and given channels."""
