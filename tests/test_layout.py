"""The rules of docs/layout.md."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import torchlag as tl

ROOT = Path(tl.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in ROOT.rglob("*.py")
}
# Each may import only those after it.
ORDER = """__main__ cli grains convex_set quantization projection fitting anisotropic
distributions estimating diagrams tessellation calls io autograd measures solvers ops stored
arguments errors""".split()  # noqa: SIM905
LIBRARIES = {"_replace", "_asdict", "_fields", "_exit", "_getvalue"}  # public, despite their names
LIBRARIES |= {"_C", "_distributed_c10d", "_resolve_process_group"}  # torch has no public way
LIBRARIES |= {"_are_functorch_transforms_active", "_current_level"}
# Nor has numba, to link, optimise and store code.
LIBRARIES |= {"_linking_libraries", "_module_pass_manager", "_numba_type_", "_rebuild", "_reduce"}


def imports(module, walk=ast.walk):
    for node in walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), module.rpartition(".")[0]
            )
            for name in node.names:
                yield (
                    (f"{base}.{name.name}" if f"{base}.{name.name}" in MODULES else base),
                    name.name,
                )


def test_imports_run_one_way():
    pairs = {(m, other) for m in MODULES for other, _ in imports(m) if m != "torchlag.__init__"}
    ranks = {m: ORDER.index(m.split(".")[1]) for pair in pairs for m in pair if "." in m}
    assert len(pairs) > 200
    assert [(a, b) for a, b in pairs if b in ranks and ranks[b] < ranks[a]] == []
    order = graphlib.TopologicalSorter({m: {b for a, b in pairs if a == m} for m in MODULES})
    order.prepare()  # raises on a cycle


def test_no_module_reads_anothers_private_names():
    found = []
    for module, tree in MODULES.items():
        nodes = list(ast.walk(tree))
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)} | LIBRARIES
        own |= {n.id for n in nodes if isinstance(n, ast.Name)}
        uses = [n for n in nodes if isinstance(n, ast.Attribute)]
        own |= {
            n.attr for n in uses if isinstance(n.ctx, ast.Store) and ast.unparse(n.value) == "self"
        }
        names = [n.attr for n in uses if ast.unparse(n.value) not in ("self", "cls", "super()")]
        names += [name for other, name in imports(module)]
        found += [(module, n) for n in names if n[0] == "_" and n[1] != "_" and n not in own]
    assert found == []
