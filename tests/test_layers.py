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
            is_ours = package == "torchcdp" and target != "__version__"
            if is_ours and depth.get(target, -1) < depth[layer]:
                upward.append(f"{path.name} imports {module}")
    assert upward == []


def private_attributes(part):
    """The private names that a file or folder defines, and the others that it reads."""
    own, read = set(), set()
    for path in part.rglob("*.py") if part.is_dir() else [part]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef):
                own.add(node.name)
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                is_own = ast.unparse(node.value) in ("self", "cls", "super()")
                (own if is_own else read).add(node.attr)
    return own, read - own


def test_no_part_reads_the_private_attributes_of_another():
    parts = {part.name: private_attributes(part) for part in (ROOT / "torchcdp").iterdir()}
    of_libraries = {"_replace", "_asdict", "_fields", "_parameters", "_buffers", "_modules"}
    ours = set().union(*(own for own, _ in parts.values())) - of_libraries
    assert {name: read & ours for name, (_, read) in parts.items() if read & ours} == {}
