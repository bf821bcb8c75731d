"""A relay's part in the consensus: its arithmetic, its messages and its connections."""
