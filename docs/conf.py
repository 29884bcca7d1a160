"""Sphinx builds the site from these pages and the docstrings: make docs."""

import re

from docutils import nodes
from latex2mathml.converter import convert

project, copyright = "torchdmd", "2026, the torchdmd maintainers"
html_theme, html_title, html_show_sourcelink = "furo", project, False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, html_math_renderer = "literal", "mathml"
autodoc_typehints, autodoc_member_order, add_module_names = "none", "bysource", False
napoleon_use_ivar, autodoc_inherit_docstrings = True, False

# Members by which models work with each other. No promise covers them.
INTERNAL = """about adopt affine_map arguments calibrate check_shapes decode_directions extra_repr
fit_encode fit_lift fit_observed invert mark_fitted path rollout rollout_at rows scale_by
scale_controls solve solver window_of with_factors x0_of comparable expect sample training_pairs"""


def formula(translator, node):
    """As MathML, which browsers draw with no script from another site."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def is_internal(app, what, name, member, skip, options):
    method = isinstance(member, property | bool) or "." in getattr(member, "__qualname__", "")
    forwarded = (getattr(member, "__doc__", None) or "").startswith("`operator.")
    return True if method and (forwarded or name in INTERNAL.split()) else None


def as_text(app, what, name, member, options, lines):
    """In our docstrings, * and | are mathematics, and no markup."""
    for index, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[index] = re.sub(r"(`[^`]*`)|(?<![\\*])([*|])(?!\*)", escaped, line)


def escaped(match):
    return match[1] or "\\" + match[2]


def setup(app):
    app.connect("autodoc-process-docstring", as_text)
    app.connect("autodoc-skip-member", is_internal)
    app.add_html_math_renderer("mathml", (formula, None), (formula, None))
