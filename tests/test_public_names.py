"""A module is public if it defines `__all__`, and everything public is documented in full."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PUBLIC = [
    "torchcdp",
    "torchcdp.baselines",
    "torchcdp.data.synthetic",
    "torchcdp.data.tables",
    "torchcdp.integrations.transformers",
    "torchcdp.metrics",
    "torchcdp.nn",
    "torchcdp.nn.backbones",
    "torchcdp.plots",
    "torchcdp.sklearn",
    "torchcdp.training",
]


def test_only_public_modules_list_their_names():
    listing = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for path in (ROOT / "torchcdp").rglob("*.py")
        if re.search(r"^__all__\b", path.read_text("utf-8"), re.MULTILINE)
    ]
    assert sorted(listing) == PUBLIC


def calls(module):
    """Each public function, class and method, with the function that has its arguments."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.isfunction(value):
            yield name, value, value
        elif inspect.isclass(value) and not issubclass(value, Warning):
            yield name, value, value.__init__
            for method_name, method in inspect.getmembers(value, inspect.isroutine):
                ours = (getattr(method, "__module__", None) or "").startswith("torchcdp")
                if ours and not method_name.startswith("_") and method_name != "extra_repr":
                    yield f"{name}.{method_name}", method, method


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_name_every_argument(name):
    gaps = []
    for call, documented, function in calls(importlib.import_module(name)):
        text = inspect.getdoc(documented) or ""
        arguments = set(inspect.signature(function).parameters) - {"self", "args", "kwargs"}
        missing = sorted(arg for arg in arguments if not re.search(rf"\b{arg}\b", text))
        if missing or not text:
            gaps.append(f"{call}: {missing or 'no docstring'}")
    assert gaps == []
