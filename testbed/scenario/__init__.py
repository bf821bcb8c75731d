"""Scenarios: their keys, how they are read, and the rounds that they ask for."""
