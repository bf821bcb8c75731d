"""What a run records, its SQLite store, and loading it as arrays."""
