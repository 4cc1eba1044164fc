"""Reading measurements."""
