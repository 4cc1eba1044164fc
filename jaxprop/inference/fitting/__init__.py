"""The best fit, its errors and its files."""
