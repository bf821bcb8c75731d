"""The largest network and the longest run that a scenario or a channel file may describe."""

MAX_RELAYS = 128
MAX_SOURCES = 16
MAX_ROUNDS = 1_000_000
