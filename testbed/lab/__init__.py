"""Sets up a lab of radios: its file, its keys, its agents, its check and its rehearsal."""
