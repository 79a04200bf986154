"""Sphinx settings. The build needs no network."""

import dataclasses

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import ensemble_ctrl

project = "ensemble_ctrl"
author = "The ensemble_ctrl developers"
copyright = "2026, the ensemble_ctrl developers"
release = ensemble_ctrl.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "examples", "paper"]
default_role = "py:obj"

html_theme = "furo"
html_title = "ensemble_ctrl"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
html_math_renderer = "mathml"

add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": ["examples", "paper"],
    "gallery_dirs": ["gallery", "reproduction"],
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "run_stale_examples": True,
    "parallel": True,
    "capture_repr": (),
    "min_reported_time": 3600,
}


def hide_constructor(app, what, name, item, options, signature, returns):
    """Results are returned, never built by users, so their constructors are no part of the API."""
    return ("", None) if what == "class" and dataclasses.is_dataclass(item) else None


def write_math(translator, node):
    """Write MathML, which browsers typeset themselves. MathJax would need the network."""
    block = isinstance(node, nodes.math_block)
    for formula in node.astext().split("\n\n"):
        markup = tex2mathml(formula.strip(), block)
        translator.body.append(
            f'<div class="formula">{markup}</div>' if block else markup
        )
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
    app.connect("autodoc-process-signature", hide_constructor)
