"""Prints pip constraints that pin each dependency and user extra to its declared lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [
    *project["dependencies"],
    *extras["excel"],
    *extras["explore"],
    *extras["sample"],
]:
    name, lowest = requirement.split(">=")
    print(f"{name}=={lowest}")
