"""Names for the values that have no one static type."""

from typing import Any

Number = Any  # a Python float, a NumPy array, a JAX array or a tracer; may be None if optional
PyTree = Any  # numbers nested in tuples, dicts and parts
Given = Any  # a user's value before it is checked: a number, a Quantity, a text, or a list of them
Json = Any  # a value as TOML or JSON holds it
Entries = dict[str, Json]  # a table of a config or of a stored file
Curves = dict[str, Number]  # such as a model's "total" and its components, on the grid "x"
AstropyTable = Any  # astropy is imported only where it is needed
