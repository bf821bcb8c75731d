"""Distributed relay beamforming experiments."""
