"""The solver for pairs that do not follow one cooling track: all energies on one grid."""
