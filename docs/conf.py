"""Sphinx's settings. The whole checkout is the source, so links work on the site and off it."""

import re
from typing import Any

project = html_title = "torch_aihs"
html_show_copyright = html_copy_source = False
html_theme = "furo"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 3
smartquotes = False  # a quoted word is a Python string, to be copied
nb_execution_mode = "off"  # `make notebooks` runs them, which takes ten minutes or more

default_role = "code"
napoleon_use_ivar = True
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False  # torch's and scikit-learn's describe their own classes
autodoc_typehints = "none"  # the docstrings give shapes, which say more
toc_object_entries_show_parents = "hide"


def _add_navigation(app: Any, name: str, source: list[str]) -> None:
    """The README's tables of pages are the site's menu, so a page is listed in one place."""
    if name == root_doc:
        for caption, table in re.findall(
            r"^\| (.+?) \|.*\n\|-.*\n((?:\| \[.*\n)+)", source[0], re.M
        ):
            links = re.findall(r"^\| \[(.+?)\]\((.+?)\)", table, re.M)
            entries = "\n".join(f"{title} <{path}>" for title, path in links)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def _is_hidden(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """scikit-learn adds methods for metadata routing, which the estimators do not support."""
    return skip or name == "get_metadata_routing" or name.endswith("_request")


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _is_hidden)
    app.connect("source-read", _add_navigation)
