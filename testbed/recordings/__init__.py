"""Measuring a known waveform in a recording that anyone made."""
