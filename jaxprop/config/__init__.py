"""TOML configs and stored results, to and from an `Analysis`."""
