"""The shape of the package: shallow classes, and imports that run one way."""

import graphlib
import importlib
import inspect

import grimp

from tests.helpers import python


def test_no_class_has_more_than_three_of_ours_above_it():
    depths = {}
    for name in grimp.build_graph("torchdmd", cache_dir=None).modules - {"torchdmd.__main__"}:
        for _, kind in inspect.getmembers(importlib.import_module(name), inspect.isclass):
            ours = [each for each in kind.__mro__[1:] if each.__module__.startswith("torchdmd")]
            depths[kind.__name__] = len(ours)
    assert depths["LearnedModel"] == 3
    assert [name for name, depth in depths.items() if depth > 3] == []


def test_no_import_runs_in_a_circle():
    """Those inside functions count, and so do those for type annotations alone."""
    graph = grimp.build_graph("torchdmd", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    imports["torchdmd"] = set()  # It loads each name when that is first used.
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(graph.modules)


def test_a_new_process_knows_every_class_that_a_file_may_name():
    program = """
import importlib, grimp
from torchdmd._support.module import REGISTRY
from torchdmd.io.descriptions import build
build(None, {})
known = set(REGISTRY)
for name in grimp.build_graph("torchdmd", cache_dir=None).modules - {"torchdmd.__main__"}:
    importlib.import_module(name)
print("Grid" in known, sorted(set(REGISTRY) - known))
"""
    assert python("-c", program).stdout.strip() == "True []"
