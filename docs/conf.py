"""The site's settings, for `make docs`. The site makes no request, so it works offline."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import rrdph_jax
from rrdph_jax.support.public import Public, public_names

project = "rrdph_jax"
release = rrdph_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["tools"]
default_role = "literal"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# Amounts such as $5 are not mathematics.
myst_dmath_allow_digits = False

autodoc_default_options = {
    "members": True,
    "inherited-members": "Module,tuple,list,Sequence,BaseException",
}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints_format = "short"
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "rrdph_jax"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"


def _inline(translator: Any, node: nodes.math) -> None:
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block(translator: Any, node: nodes.math_block) -> None:
    translator.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def _is_private(app: Sphinx, kind: str, name: str, *_: Any) -> bool | None:
    cls = getattr(rrdph_jax, app.env.temp_data.get("autodoc:class") or "", None)
    return (
        isinstance(cls, type) and issubclass(cls, Public) and name not in public_names(cls)
    ) or None


def setup(app: Sphinx) -> None:
    """Mathematics becomes MathML here, which browsers draw with no script."""
    app.connect("autodoc-skip-member", _is_private)
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
