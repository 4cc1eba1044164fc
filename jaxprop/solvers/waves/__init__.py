"""The nonlinear solver, for pairs that excite the waves on which they scatter."""
