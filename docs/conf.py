"""Settings for the manual as a site: sphinx-build -W docs site."""

import sys
from pathlib import Path

import jaxprop

sys.path.insert(0, str(Path(__file__).parent))

project, release = "jaxprop", jaxprop.__version__
html_theme, html_title = "furo", f"jaxprop {release}"
html_show_copyright = html_show_sourcelink = False
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_click",
    "sphinx_gallery.gen_gallery",
]

# The pages use only what GitHub renders too.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # or --flag would get a dash

# In a docstring, `name` links to that function or class, and is otherwise set as code.
default_role = "py:obj"
autodoc_member_order, autodoc_typehints = "bysource", "none"
add_module_names, napoleon_use_ivar = False, True
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": ".",
    "within_subsection_order": "FileNameSortKey",
    "image_scrapers": ("gallery_hooks.saved_figures",),
    "reset_modules": ("matplotlib", "gallery_hooks.fresh_state"),
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
}
