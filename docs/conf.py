"""The site: the Markdown pages as they are, and a reference made from the docstrings."""

import importlib
import inspect
from pathlib import Path

import torchcdp

project, release = "torchcdp", torchcdp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "torchcdp", False
default_role = "code"  # Docstrings quote names as Markdown does.
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
napoleon_use_param = napoleon_use_rtype = False

MODULES = ["", ".nn", ".nn.backbones", ".training", ".metrics", ".plots", ".baselines", ".sklearn"]
MODULES += [".integrations.transformers", ".data.tables", ".data.synthetic"]


def reference_page(name):
    """An entry for each function and class that a module exports."""
    module, lines = importlib.import_module(name), [name, "=" * len(name), ""]
    lines += [module.__doc__ or "", "", f".. currentmodule:: {name}", ""]
    for member in module.__all__:
        if inspect.isclass(value := getattr(module, member)):
            lines += [f".. autoclass:: {member}", "   :members:"]
            lines += [
                "   :inherited-members: Module, BaseEstimator, RegressorMixin, UserWarning",
                "",
            ]
        elif inspect.isfunction(value):
            lines += [f".. autofunction:: {member}", ""]
    return "\n".join(lines)


def write_reference(app):
    folder = Path(app.srcdir) / "reference"
    folder.mkdir(exist_ok=True)
    for module in MODULES:
        (folder / f"torchcdp{module}.rst").write_text(reference_page(f"torchcdp{module}"), "utf-8")


def setup(app):
    app.connect("builder-inited", write_reference)
