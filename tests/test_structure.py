"""Rules of the core's layout, which `docs/architecture.md` explains."""

import ast
from collections import Counter

from support import ROOT

PACKAGE = ROOT / "ris_lightning"
CORE = [
    PACKAGE / "thresholds.py",
    *(
        p
        for part in ("evaluation", "checks", "models", "estimators")
        for p in (PACKAGE / part).rglob("*.py")
    ),
]
# What could split or sample rows: these calls, a stride, or row numbers modulo something.
DRAWS = {"permutation", "permuted", "shuffle", "choice", "integers", "array_split"}


def splits_rows(node):
    if isinstance(node, ast.Attribute):
        return node.attr in DRAWS
    if isinstance(node, ast.Slice):
        return node.step is not None and ast.unparse(node.step) != "-1"
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) == "slice" and len(node.args) == 3
    is_modulo = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod)
    return is_modulo and "arange" in ast.unparse(node.left)


def nodes_of(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def test_only_units_splits_or_samples_rows():
    others = [p for part in ("training", "policies") for p in (PACKAGE / part).rglob("*.py")]
    found = [f"{p.name}:{n.lineno}" for p in CORE + others for n in nodes_of(p) if splits_rows(n)]
    assert found == []
    assert any(splits_rows(node) for node in nodes_of(PACKAGE / "units.py"))


def test_no_constant_of_the_core_is_defined_twice():
    names = Counter(
        node.id
        for path in CORE
        for node in nodes_of(path)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store) and node.id.isupper()
    )
    assert "BEYOND_CHANCE" in names and [name for name in names if names[name] > 1] == []
