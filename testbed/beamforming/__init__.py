"""Pure functions on arrays: the model, weights, consensus and selection."""
