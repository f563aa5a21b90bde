"""The direction of the imports."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "src"
PACKAGES = [
    *("functionals", "inputs", "estimation", "planning", "regressors", "emulator"),
    *("acquisition", "runs", "execution", "samplers", "results", "study", "algos"),
    *("analyses", "design", "calibration", "cli", "post", "problems"),
]


def list_imports():
    """Return what each module imports, in functions and for annotations too."""
    graph = {}
    for path in SOURCE.rglob("*.py"):
        names = graph[".".join(path.relative_to(SOURCE).with_suffix("").parts)] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names.update(
                    [node.module, *(f"{node.module}.{a.name}" for a in node.names)]
                )
            elif isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
    return graph


def rank(module):
    package = module.split(".")[1]
    return -1 if package.startswith("_") else PACKAGES.index(package)


def test_imports_point_one_way():
    graph = list_imports()
    for module, names in graph.items():
        if module.split(".")[1] not in ("__init__", "_public"):
            assert not [n for n in names if n in graph and rank(n) > rank(module)], (
                module
            )
    assert len(list(TopologicalSorter(graph).static_order())) > len(graph)


def test_the_mathematics_need_no_gemseo():
    for module, names in list_imports().items():
        if module.split(".")[1] in ("functionals", "estimation", "planning"):
            assert not [n for n in names if n.split(".")[0] == "gemseo"], module
