"""The default solver for a moving pulsar: one radial problem for each multipole."""
