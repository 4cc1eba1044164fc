"""Checks an installed jaxprop, given the folder of a default fit that it made."""

import sys
from pathlib import Path

import jaxprop as jp

package = Path(jp.__file__).parent
assert "site-packages" in package.parts, f"jaxprop was imported from {package}"
assert (package / "py.typed").exists()
assert (package / "__init__.pyi").exists()
assert len(jp.read_data("ams02-2014")) == 72
result = jp.load_result(sys.argv[1])
assert result.converged
assert abs(result.chi2 - 27.00) < 0.15, result
