"""Lets Sphinx-Gallery run the examples as a user would."""

import shutil
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
from sphinx_gallery.scrapers import figure_rst


def saved_figures(block: Any, variables: dict[str, Any], settings: dict[str, Any]) -> str:
    """Collect the figure that an example saved under its own name, since pyplot never sees it."""
    saved = Path(variables["src_file"]).with_suffix(".png")
    if not saved.exists():
        return ""
    return figure_rst(
        [shutil.move(saved, next(variables["image_path_iterator"]))], settings["src_dir"]
    )


def fresh_state(settings: dict[str, Any], name: str | None) -> None:
    """All examples share one process, and each is to start as a new one does."""
    jax.config.update("jax_enable_x64", False)
    plt.close("all")
