"""Data sets and pulsar catalogues, and their readers."""
