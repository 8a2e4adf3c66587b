"""Sphinx's settings. `make docs` builds the site in build/docs, and needs no network to do so."""

from docutils import nodes
from latex2mathml.converter import convert

import amil_torch

project = "amil_torch"
release = amil_torch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"  # Docstrings quote code in single backticks.
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False
add_module_names = False

html_theme = "furo"
html_title = f"amil_torch {release}"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False


def inline_formula(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def block_formula(writer, node):
    writer.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app):
    # Browsers draw MathML themselves, so a page loads no script for its formulas.
    app.add_html_math_renderer("mathml", (inline_formula, None), (block_formula, None))
