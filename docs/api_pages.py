"""The site's API reference: a page for each public class and function, and links to those pages."""

import inspect
import re
import shutil
from importlib import import_module
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.transforms import SphinxTransform
from sphinx.util.inspect import TypeAliasForwardRef

MODULES = [f"qiskit_optdetect{end}" for end in ("", ".strategies", ".library", ".visualization")]
FOLDER = "docs/reference/api"
COLON = "\N{RATIO}"


def public_things(module_name):
    """Classes first, and among them the two that a user starts from."""
    module = import_module(module_name)
    things = {name: getattr(module, name) for name in module.__all__}
    names = [name for name, thing in things.items() if callable(thing)]
    names.sort(key=lambda name: (not name.endswith("Discrimination"), name[0].islower()))
    return {name: things[name] for name in names}


def write_pages(app):
    folder = Path(app.srcdir, FOLDER)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for module in MODULES:
        for name, thing in public_things(module).items():
            directive = f".. autofunction:: {name}\n"
            if inspect.isclass(thing):
                directive = f".. autoclass:: {name}\n   :members:\n"
            if name.endswith("Result"):
                directive += "   :inherited-members:\n"
            text = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: {module}\n\n{directive}"
            (folder / f"{module}.{name}.rst").write_text(text, encoding="utf-8")


def remove_pages(app, error):
    shutil.rmtree(Path(app.srcdir, FOLDER), ignore_errors=True)


def add_overview(app, page, source):
    """Below the text of api.md: each name with the first line of its docstring."""
    if page != FOLDER:
        return
    for module in MODULES:
        things = public_things(module)
        source[0] += f"\n## {module}\n\n| Name | What it is |\n|---|---|\n"
        for name, thing in things.items():
            summary = inspect.getdoc(thing).splitlines()[0].replace("|", r"\|")
            source[0] += f"| [{name}](api/{module}.{name}.rst) | {summary} |\n"
        entries = "".join(f"api/{module}.{name}\n" for name in things)
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{entries}```\n"


def targets():
    """The full name of each public thing and member, under the spellings that the guides use."""
    found = {}
    for module in MODULES:
        for name, thing in public_things(module).items():
            found[name] = f"{module}.{name}"
            variable = {"DiscriminationResult": "result"}.get(name, name.lower())
            for member in dir(thing) if inspect.isclass(thing) else ():
                found[f"{name}.{member}"] = f"{module}.{name}.{member}"
                found[f"{variable}.{member}"] = f"{module}.{name}.{member}"
    return found


class LinkNames(SphinxTransform):
    """Turns code such as `POVM` or `result.verify(...)` in a guide into a link."""

    default_priority = 800

    def apply(self):
        known = targets()
        for literal in list(self.document.findall(nodes.literal)):
            name = re.match(r"[\w.]*", literal.astext())[0]
            is_plain = not isinstance(literal.parent, nodes.reference | addnodes.pending_xref)
            if name in known and is_plain and not isinstance(literal.parent, nodes.title):
                link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=known[name])
                literal.replace_self(link)
                link += literal


def hide_colons(app, what, name, thing, options, lines):
    """Napoleon would take what stands before a property's first colon for its type."""
    if what in ("property", "attribute") and lines:
        lines[0] = lines[0].replace(":", COLON)


def protect_formulas(app, what, name, thing, options, lines):
    """In reStructuredText a ket's bar begins a substitution, and code cannot take a plural."""
    in_example = False
    lines[:] = [line.replace(COLON, ":") for line in lines]
    for i, line in enumerate(lines):
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line.strip()))
        if not in_example:
            line = re.sub(r"(`+[^`]*`+)|\|", lambda found: found[1] or r"\|", line)
            lines[i] = re.sub(r"(?<=\w)`s\b", r"`\\ s", line)


def short_signature(app, what, name, thing, options, signature, returns):
    """The types as the source spells them. Results are made by the package, and show none."""
    if what == "class" and (signature or "").startswith("(_"):
        return "", None
    return _shortened(signature), _shortened(returns)


def _shortened(types):
    return types and re.sub(r"~?(?:\w+\.)+(?=[A-Za-z_])", "", types)


def setup(app):
    # Inside a union, Sphinx would print an alias as a call of this class.
    TypeAliasForwardRef.__repr__ = lambda alias: alias.name
    app.connect("builder-inited", write_pages)
    app.connect("source-read", add_overview)
    app.connect("autodoc-process-docstring", hide_colons, priority=100)
    app.connect("autodoc-process-docstring", protect_formulas)
    app.connect("autodoc-process-signature", short_signature)
    app.connect("build-finished", remove_pages)
    app.add_transform(LinkNames)
