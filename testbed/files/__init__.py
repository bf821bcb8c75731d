"""Files that users bring: text in any encoding, channels and recordings."""
