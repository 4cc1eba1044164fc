"""The physics of Fang et al. (2018), which the oracles and most reference tables assume."""

import jaxprop as jp

PAPER = {"losses": jp.SchlickeiserRuppel(), "energy": 1.23e49, "absorption": jp.Transparent()}


def paper(**changes):
    """Geminga with the paper's losses and energy, and no absorption."""
    return jp.preset("geminga").replace(**PAPER).replace(**changes)
