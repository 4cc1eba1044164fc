"""Names for the values that have no one static type."""

from typing import Any

Number = Any  # a Python float, a NumPy array, a JAX array or a tracer; may be None if optional
PyTree = Any  # numbers nested in tuples, dicts and parts
Given = Any  # a user's value before it is checked: a number, a Quantity, a text, or a list of them
Json = Any  # a value as TOML or JSON holds it
Entries = dict[str, Json]  # a table of a config or of a stored file
Curves = dict[str, Number]  # such as a model's "total" and its components, on the grid "x"
Keywords = dict[str, Any]  # the keyword arguments of a call
TableSource = Any  # a path, a bundled name, or a table in memory, such as astropy's or pandas'
# astropy and matplotlib are imported only where they are needed.
AstropyTable = Any
AstropyUnit = Any
Colour = Any  # in any form that matplotlib takes; None leaves the choice to the figure
UserAxes = Any  # matplotlib's Axes, a list of them, or None for a new figure
