"""Many models at once, on every device and host."""
