"""Builds the site from the README, the manual and the tutorials, as they stand in the repository.

Navigation is added here, and the API pages in `api_pages`, so the Markdown needs no Sphinx syntax.
"""

import posixpath
import re
import shutil
import sys
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.highlighting import lexers

import qiskit_optdetect

sys.path.append(str(Path(__file__).parent))

lexers["csv"] = TextLexer()

project = "qiskit-optdetect"
release = qiskit_optdetect.__version__
extensions = [
    "myst_nb",
    "qiskit_sphinx_theme",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",
    "api_pages",
]
root_doc = "README"
include_patterns = [
    "README.md",
    "CONTRIBUTING.md",
    "docs/**.md",
    "docs/**.rst",
    "tutorials/*.md",
    "tutorials/*.ipynb",
]
exclude_patterns = ["**/.ipynb_checkpoints"]

html_theme = "qiskit-ecosystem"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["tables.css"]
html_css_files = ["tables.css"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The tests run the notebooks.
nb_mime_priority_overrides = [("html", "text/html", None)]  # The theme does not style our tables.

default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_type_aliases = {name: name for name in ("Array", "ArrayLike", "Plain", "StateLike")}
maximum_signature_line_length = 90
napoleon_use_ivar = True


def linked_pages(text, folder):
    """The title and the page of each link that opens a row of a table or an item of a list."""
    links = re.findall(r"^[|-] \[(.*?)\]\((.*?)\.(?:md|ipynb)\)", text, re.MULTILINE)
    return [f"{title} <{posixpath.normpath(f'{folder}/{page}')}>" for title, page in links]


def add_navigation(app, page, source):
    """Each heading of docs/README.md is a group of the site's table of contents."""
    if page == "docs/README":
        source[0] = f"---\norphan: true\n---\n{source[0]}"
    if page != "README":
        return
    contents = Path(app.srcdir, "docs/README.md").read_text(encoding="utf-8")
    for group in contents.split("\n## ")[1:]:
        caption = group.splitlines()[0]
        entries = linked_pages(group, "docs")
        if caption == "Tutorials":
            course = Path(app.srcdir, "tutorials/README.md").read_text(encoding="utf-8")
            entries += linked_pages(course, "tutorials")
        listed = "\n".join(entries)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{listed}\n```\n"


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
