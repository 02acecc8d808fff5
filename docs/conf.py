"""The site: the Markdown pages as they are, and a reference made from the docstrings."""

import importlib
import inspect
import re
import shutil
from pathlib import Path

import torchcdp

ROOT = Path(__file__).resolve().parent.parent

project, release = "torchcdp", torchcdp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
# The .myst files are for the site alone: they put the README and CONTRIBUTING.md in it.
source_suffix = {".md": "markdown", ".myst": "markdown", ".rst": "restructuredtext"}
html_theme, html_title = "furo", f"torchcdp {release}"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["site.css"], ["site.css"]
default_role = "code"  # Docstrings quote names as Markdown does.
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
autodoc_preserve_defaults = napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

# A module is public if it defines `__all__`.
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "torchcdp").rglob("*.py")
    if re.search(r"^__all__\b", path.read_text("utf-8"), re.MULTILINE)
}
EXAMPLES = [path for path in (ROOT / "examples").glob("*.py") if path.stem != "__init__"]

# The page that stands in for a file of the repository, wherever the Markdown links to one.
PAGES = {path: f"reference/{name}.rst" for name, path in MODULES.items()}
PAGES |= {path: f"reference/examples/{path.stem}.rst" for path in EXAMPLES}
PAGES |= {ROOT / "README.md": "index.myst", ROOT / "CONTRIBUTING.md": "contributing.myst"}

# Members with a docstring that only torchcdp itself, or scikit-learn, calls.
INTERNAL = (
    "batch_size, check_for_own_network, from_keywords, set_options, get_metadata_routing, "
    "set_fit_request, set_score_request"
)


def reference_page(name):
    """An entry for each function and class that a module exports."""
    module = importlib.import_module(name)
    lines = [name, "=" * len(name), "", f".. automodule:: {name}", ""]
    for member in module.__all__:
        if inspect.isclass(value := getattr(module, member)):
            lines += [
                f".. autoclass:: {member}",
                "   :members:",
                "   :inherited-members: Module, BaseEstimator, RegressorMixin, BaseException",
                f"   :exclude-members: {INTERNAL}",
                "",
            ]
        elif inspect.isfunction(value):
            lines += [f".. autofunction:: {member}", ""]
    return "\n".join(lines)


def example_page(path):
    title = f"examples/{path.name}"
    return f":orphan:\n\n{title}\n{'=' * len(title)}\n\n.. literalinclude:: /../{title}\n"


def write_pages(app):
    folder = Path(app.srcdir)
    shutil.rmtree(folder / "reference", ignore_errors=True)
    (folder / "reference/examples").mkdir(parents=True)
    for name, path in MODULES.items():
        (folder / PAGES[path]).write_text(reference_page(name), "utf-8")
    for path in EXAMPLES:
        (folder / PAGES[path]).write_text(example_page(path), "utf-8")


def relink(text, folder):
    """Turn the links of a Markdown file in `folder` into those of the site."""

    def target(match):
        path = (folder / match[1]).resolve()
        if path in PAGES:
            return f"]({PAGES[path]}"
        inside = path.is_relative_to(ROOT / "docs")
        return f"]({path.relative_to(ROOT / 'docs') if inside else '..' / path.relative_to(ROOT)}"

    return re.sub(r"\]\((?!https?:)([\w./-]+)(?=[#)])", target, text)


def relink_page(app, name, source):
    if (ROOT / f"docs/{name}.md").exists():
        source[0] = relink(source[0], ROOT / "docs")


def relink_included(app, path, parent, source):
    source[0] = relink(source[0], ROOT)


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", relink_page)
    app.connect("include-read", relink_included)
