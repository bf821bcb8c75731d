"""One run from start to end. No other package holds both the controller and the true channels."""
