"""Sphinx's settings. `site.py` gives it the pages."""

import inspect
import re

from docutils import nodes
from sphinx import addnodes

import msengine as ms

project = "msengine"
release = ms.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
smartquotes_action = "D"  # Dashes only: the quotes in docstrings are those of Python.
highlight_language = "python"

myst_heading_anchors = 4
myst_enable_extensions = ["attrs_inline"]

default_role = "literal"  # Backquotes mean in a docstring what they mean in Markdown.
autodoc_typehints = "none"  # The docstrings give the types in words.
napoleon_google_docstring = False
napoleon_use_param = False  # Keeps parameters together that share a description.
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"msengine {release}"
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # A page that is opened as a file may not fetch another.

_NOT_FOR_USERS = "; users do not."


def _hide_constructor(app, kind, name, thing, options, signature, returns):
    if inspect.isclass(thing) and _NOT_FOR_USERS in (thing.__doc__ or ""):
        return "", None
    return None


def _adapt_docstring(app, kind, name, thing, options, lines):
    text = "\n".join(lines).replace(_NOT_FOR_USERS, ".")
    # It takes two blank lines to end a section, or a remark would be read as a parameter.
    text = re.sub(r"\n\n(?=[A-Z])", "\n\n\n", text)
    text = re.sub(rf"(?<=[Aa]s for `)(?=({'|'.join(ms.__all__)})[`.])", "ms.", text)
    lines[:] = text.split("\n")


def _link_public_names(app, doctree):
    """Link `ms.cox` to its docstring, wherever it stands outside a link or a heading."""
    for code in list(doctree.findall(nodes.literal)):
        name = re.match(r"ms\.([\w.]+)", code.astext())
        if name and not isinstance(code.parent, nodes.reference | nodes.title | nodes.inline):
            target = f"msengine.{name[1]}"
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            code.replace_self(link)
            link.append(code)


def setup(app):
    app.connect("autodoc-process-signature", _hide_constructor)
    app.connect("autodoc-process-docstring", _adapt_docstring, priority=400)  # Before Napoleon.
    app.connect("doctree-read", _link_public_names)
