"""What a run records, its store, and export."""
