"""The default solver: its mesh, its volumes, its scan over time, and that scan's adjoint."""
