"""How a parameter is declared and named, and the base class of everything that has parameters."""
