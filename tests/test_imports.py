"""Imports run one way, and a feature's package is imported by that feature alone."""

import ast
import graphlib

import pytest
from support import ROOT


def imports_by_module(package):
    """Those inside functions count too, since that is where a circle hides."""
    folders = [package, *(link for link in package.iterdir() if link.is_symlink())]
    files = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for folder in folders
        for path in folder.rglob("*.py")
    }
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[name] |= {each if each in files else node.module for each in inner}
    return {name: imported & files.keys() for name, imported in graph.items()}


def test_the_package_has_no_import_circle():
    order = list(graphlib.TopologicalSorter(imports_by_module(ROOT / "lit_adana")).static_order())
    assert order.index("lit_adana.optim.rules") < order.index("lit_adana.optim.registry")
    assert "lit_adana.callbacks.monitor" in order


def test_a_circle_through_a_function_would_be_found(tmp_path):
    (package := tmp_path / "package").mkdir()
    (package / "first.py").write_text("from package.second import value")
    (package / "second.py").write_text("def value():\n    from package import first")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports_by_module(package)).prepare()
