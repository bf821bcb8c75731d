"""Stands in for hardware. Private: the public API is the `relaybeam` package."""
