"""Builds the manual's site: ./run sphinx-build -W docs build/html

The pages are plain Markdown, so that they also read in a checkout. What only a site needs is added
here: the tables of contents, the interface's pages, links from names to those, and formulas that
a browser shows without loading a script.
"""

import inspect
import re
import sys
from pathlib import Path

import invopt  # noqa: F401

from docutils import nodes
from docutils.utils.math import MathError, latex2mathml
from pygments.lexers import TextLexer
from sphinx import addnodes
from sphinx.util import logging

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS.parent))

from docs import interface  # noqa: E402

project = "invopt"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
default_role = "literal"  # single backticks in a docstring are code, as in Markdown
autodoc_typehints = "none"  # the docstrings say what each argument takes, in words
napoleon_custom_sections = [("Attributes", "params_style")]
smartquotes_action = "D"  # dashes only, since a reader may copy "symbolic" from the text
toc_object_entries_show_parents = "hide"
copybutton_selector = "div:not(.highlight-output) > div.highlight > pre"
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "furo"
html_title = "invopt"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False

INTERFACE = DOCS / "reference" / "interface"  # written at each build, and ignored by git
PATHS = {path.rpartition(".")[2]: path for paths in interface.topics().values() for path in paths}


def page_of(topic):
    return re.sub(r"\W+", "_", topic.lower())


def write_interface(app):
    """A page for each topic of names.md, which autodoc fills from the docstrings."""
    pages = {}
    for topic, paths in interface.topics().items():
        lines = [topic, "=" * len(topic), ""]
        for path in paths:
            item = interface.find(path)
            if not inspect.isclass(item):
                lines += [f".. autofunction:: {path}", ""]
                continue
            # Users never construct a class that is only returned to them.
            lines += [f".. autoclass:: {path}{'' if item.__name__ in interface.EXPORTED else '()'}"]
            lines += [""]
            for name, member in interface.members(item).items():
                kind = "method" if callable(member) else "property"
                lines += [f"   .. auto{kind}:: {name}", ""]
        pages[INTERFACE / f"{page_of(topic)}.rst"] = "\n".join(lines)
    INTERFACE.mkdir(exist_ok=True)
    for stale in set(INTERFACE.iterdir()) - set(pages):
        stale.unlink()
    for page, text in pages.items():
        page.write_text(text, encoding="utf-8")


def add_contents(app, name, source):
    """An index's contents are the pages that it links to, and then the rest of its folder."""
    folder = (DOCS / name).parent
    if name == "reference/names":
        entries = [f"interface/{page_of(topic)}" for topic in interface.topics()]
    elif Path(name).name == "index":
        own_page = r"\w+/index|\w+" if name == "index" else r"\w+"
        titles = {}
        for title, page in re.findall(rf"\[([^]]+)]\(({own_page})\.md\)", source[0]):
            titles.setdefault(page, title)
        entries = [f"{title} <{page}>" for page, title in titles.items()]
        entries += sorted({page.stem for page in folder.glob("*.md")} - {"index", *titles})
    else:
        return
    source[0] += "\n".join(["\n```{toctree}", ":hidden:", *entries, "```\n"])


def show_returned_class(app, what, name, item, options, signature, annotation):
    if what in ("function", "method"):
        kinds = list(interface.returned(item))
        hint = inspect.get_annotations(item).get("return")
        if kinds and hint in (kinds[0], kinds[0].__name__) and kinds[0].__name__ in PATHS:
            return signature, f"~{PATHS[kinds[0].__name__]}"
    return None


def link_pages(app, what, name, item, options, lines):
    """Makes a page's path in a docstring a link to that page."""
    lines[:] = [re.sub(r"`?docs(/\w+/\w+)\.md(#[\w-]+)?`?", r":doc:`\1`", line) for line in lines]


def link_names(app, tree):
    """Makes each public name in backticks a link to its description."""
    for prefix in list(tree.findall(addnodes.desc_addname)):
        if prefix.astext() not in ("invopt.", "invopt.physics."):
            prefix.parent.remove(prefix)  # a submodule, which is not public
    for code in list(tree.findall(nodes.literal)):
        match = re.fullmatch(r"((?:invopt\.)?(?:physics\.)?)(\w+)(\(.*\))?", code.astext())
        if not match or match[2] not in PATHS:
            continue
        # A bare word such as `check` or `point` may as well be a command or an argument.
        is_word = code.astext().isalpha() and code.astext().islower()
        holder = code.parent.parent if type(code.parent) is nodes.inline else code.parent
        if not is_word and isinstance(holder, nodes.paragraph):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=PATHS[match[2]])
            code.replace_self(link)
            link += code


def write_mathml(writer, node):
    is_block = isinstance(node, nodes.math_block)
    try:
        formula = latex2mathml.tex2mathml(node.astext(), as_block=is_block)
    except MathError as error:
        logging.getLogger(__name__).warning("%s in %s", error, node.astext(), location=node)
    else:
        writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_lexer("output", TextLexer)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("builder-inited", write_interface)
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-signature", show_returned_class)
    app.connect("autodoc-process-docstring", link_pages)
    app.connect("doctree-read", link_names)
