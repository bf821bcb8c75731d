"""What runs beside a radio. Private: the public API is the `relaybeam` package."""
