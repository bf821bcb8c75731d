"""The fleet of agents, calibration, one round and one run."""
