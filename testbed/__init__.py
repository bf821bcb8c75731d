"""What runs at the experimenter's desk. Private: the public API is the `relaybeam` package."""
