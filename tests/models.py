"""The physics of Fang et al. (2018), which the oracles and most reference tables assume."""

import tomllib

import jaxprop as jp
from jaxprop.config.config import Config

PAPER = {"losses": jp.SchlickeiserRuppel(), "energy": 1.23e49, "absorption": jp.Transparent()}


def paper(**changes):
    """Geminga with the paper's losses and energy, and no absorption."""
    return jp.preset("geminga").replace(**PAPER).replace(**changes)


def with_papers_losses(config):
    """The analysis of a TOML file."""
    entries = tomllib.loads(config.read_text("utf-8"))
    entries["model"] = entries.get("model", {}) | {"losses": "SchlickeiserRuppel"}
    return Config(entries).analysis()
