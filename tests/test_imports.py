"""No module imports itself by way of others, even lazily or only for its types."""

from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import grimp
import pytest


def import_circle(package):
    """The modules of one circle in order, or none."""
    graph = grimp.build_graph(package, exclude_type_checking_imports=False, cache_dir=None)
    importers = {name: graph.find_modules_that_directly_import(name) for name in graph.modules}
    try:
        TopologicalSorter(importers).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_the_package_has_no_import_circle():
    # Its __init__ counts too: it names the public classes, so no module may import from it.
    circle = import_circle("ris_lightning")
    assert not circle, " imports ".join(circle)


@pytest.mark.parametrize("guard", ["def later():", "if TYPE_CHECKING:"])
def test_a_hidden_circle_is_found(monkeypatch, guard):
    Path("circular").mkdir()
    Path("circular/__init__.py").touch()
    Path("circular/first.py").write_text("import circular.second")
    Path("circular/second.py").write_text(f"{guard}\n    import circular.first")
    monkeypatch.syspath_prepend(Path.cwd())
    assert set(import_circle("circular")) == {"circular.first", "circular.second"}
