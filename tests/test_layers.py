import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_the_documented_layers():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)
    depth = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    upward = []
    for path in (ROOT / "torchcdp").rglob("*.py"):
        layer = path.relative_to(ROOT / "torchcdp").parts[0].removesuffix(".py")
        # A module that only keeps an earlier import path working may point anywhere.
        exempt = layer == "__init__" or path.read_text("utf-8").startswith('"""An earlier import')
        for module in () if exempt else imported_modules(path):
            package, target, *_ = *module.split("."), None
            if package == "torchcdp" and depth.get(target, -1) < depth[layer]:
                upward.append(f"{path.name} imports {module}")
    assert upward == []
