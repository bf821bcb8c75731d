"""Numbers from a stored run: means, pairs, the breakdown of the gap, and diagnoses."""
