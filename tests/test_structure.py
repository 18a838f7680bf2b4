"""The shape of the code: imports run one way, wherever in a file they stand."""

import ast
import graphlib
import re

from superfast_lra._evidence import constants

from .support import ROOT

# Each may import from those before it.
LAYERS = [
    "storage_adapters._core",
    "storage_adapters._transport",
    "storage_adapters._formats",
    "storage_adapters",
    "superfast_lra._bucket",
    "superfast_lra._linalg",
    "superfast_lra._kernels",
    "superfast_lra._matrix",
    "superfast_lra._execution",
    "superfast_lra._evidence",
    "superfast_lra._solvers",
    "superfast_lra._planner",
    "superfast_lra._driver",
    "superfast_lra._results",
    "superfast_lra._api",
    "superfast_lra._cli",
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("storage_adapters", "superfast_lra")
    for path in (ROOT / package).rglob("*.py")
}


def imports(module):
    """Those inside functions and under TYPE_CHECKING too."""
    package = module.split(".") if FILES[module].stem == "__init__" else module.split(".")[:-1]
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else []
            base = ".".join([*start, *filter(None, [node.module])])
            for alias in node.names:
                yield from [name for name in (f"{base}.{alias.name}", base) if name in FILES][:1]


GRAPH = {module: set(imports(module)) for module in FILES}


def layer(module):
    return next((number for number, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}.")), None)


def test_no_imports_run_in_a_circle():
    assert "superfast_lra._api.transform" in GRAPH["superfast_lra._cli._using"]  # an import inside a function
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(FILES)


def test_no_layer_imports_from_one_above_it():
    upwards = [
        (module, target)
        for module, targets in GRAPH.items()
        for target in targets
        if layer(module) is not None and (layer(target) or 0) > layer(module)
    ]
    assert upwards == []


def test_only_the_working_matrix_asks_for_blocks():
    """`run_task` has it do so, through the sweeper, on threads and on a cluster."""
    readers = {
        name for name, path in FILES.items() if re.search(r"\b(matrix|source|counted)\.read\(", path.read_text())
    }
    assert {name for name in readers if name.startswith("superfast_lra")} == {
        "superfast_lra._matrix.working",
    }


def test_every_constant_behind_converged_is_in_the_manual_with_its_value():
    page = (ROOT / "docs" / "constants.md").read_text()
    listed = {name: float(value) for name, value in re.findall(r"^\| `([A-Z_]+)` \| ([\d.e-]+) \|", page, re.M)}
    assert listed == {name: value for name, value in vars(constants).items() if name.isupper()}
