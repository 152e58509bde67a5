"""Builds the manual as a site: sphinx-build -W docs build/manual

The pages hold no Sphinx markup, so that they read well on a code host. The navigation and the entries of
the API reference are appended here, as each page is read.
"""

import importlib
import inspect
import re
from enum import Enum
from typing import Any

from sphinx.application import Sphinx

import srmpc_nb

project = "srmpc_nb"
release = srmpc_nb.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
html_theme = "furo"
html_title = f"srmpc_nb {release}"
html_show_copyright = False
html_show_sourcelink = False
myst_heading_anchors = 4
smartquotes = False  # it would turn --options into dashes
default_role = "literal"  # docstrings mark code with single backticks
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # NumPy's ArrayLike would bury the names and the defaults
autodoc_preserve_defaults = True

MODULES = ("srmpc_nb", "srmpc_nb.plants", "srmpc_nb.link")
FOREIGN_BASES = "object, tuple, int, Enum, IntEnum, Flag, IntFlag, BaseException, Exception, OSError"


def navigation(start_page: str) -> str:
    """A hidden table of contents for each section of the start page, with the pages that it links to."""
    trees = []
    for section in start_page.split("\n## ")[1:]:
        caption, links = section.partition("\n")[0], re.findall(r"\[([^]]+)\]\(([\w-]+)\.md\)", section)
        entries = "\n".join(f"{title} <{page}>" for title, page in links)
        trees.append(f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```")
    return "\n\n".join(trees)


def api_entries() -> str:
    blocks = []
    for module_name in MODULES:
        module = importlib.import_module(module_name)
        blocks.append(f"## `{module_name}`")
        for name in sorted(module.__all__, key=str.lower):
            member = getattr(module, name)
            if inspect.isclass(member):
                options = f"   :members:\n   :inherited-members: {FOREIGN_BASES}\n"
                options += "   :undoc-members:\n" if issubclass(member, Enum) else ""
                blocks.append(f"```{{eval-rst}}\n.. autoclass:: {module_name}.{name}\n{options}```")
            elif not inspect.ismodule(member):
                blocks.append(f"```{{eval-rst}}\n.. autofunction:: {module_name}.{name}\n```")
    return "\n\n".join(blocks)


def complete_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "index":
        source[0] += "\n" + navigation(source[0])
    elif page == "api":
        source[0] += "\n" + api_entries()


def link_pages(app: Sphinx, kind: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    """Make a docstring's docs/NAME.md a link, which the build then checks."""
    lines[:] = [re.sub(r"docs/([\w-]+)\.md", r":doc:`\1`", line) for line in lines]


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-docstring", link_pages)
