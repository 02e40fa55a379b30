"""The settings that a sweep varies. Each combination of their values is a cell."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

from ris_lightning.errors import require

Grid = dict[str, list[str]]  # each key's values, as they were typed
LAYERS = "model.hidden_layers"
MOST_CELLS = 1_000
# These are settings of the sweep itself, but for `step`, which is a column of its tables already.
NOT_SWEPT = (
    "seed_everything",
    "out",
    "ckpt_path",
    "workers",
    "trust",
    "rollouts",
    "step",
    "format",
)
# These change the fit alone, so their cells share a trial's episodes and its closed-form estimates.
OF_THE_FIT = re.compile(
    r"(?!model\.history)(model|trainer|ris|optimizer|lr_scheduler)\.|data\.batch"
)
OUTER_COMMA = re.compile(r",(?![^\[{]*[\]}])")


class Cell(NamedTuple):
    values: dict[str, str]  # of the grid's keys
    config: dict[str, Any]
    changes: dict[str, Any]  # from the sweep's own config, but for the hidden layers

    @property
    def layers(self) -> int | None:
        return self.config["model"]["hidden_layers"]

    @property
    def label(self) -> str:
        """It does not change when the grid gains a key, so saved results are still found."""
        return f"{self.layers}{_text(self.changes)}"

    @property
    def group(self) -> str:
        """The same for cells that are fitted to the same episodes."""
        return _text({key: v for key, v in self.changes.items() if not OF_THE_FIT.match(key)})


def _text(changes: Mapping[str, Any]) -> str:
    return json.dumps(changes, sort_keys=True) if changes else ""


def flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Unset keys are left out, so that a new option in Lightning does not bar a rerun."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= flattened(value, f"{prefix}{key}.")
        elif value is not None:
            flat[prefix + key] = value
    return flat


def parse_grid(given: Iterable[str]) -> Grid:
    grid: Grid = {}
    for text in given:
        key, _, values = text.partition("=")
        key = key.strip().lstrip("-")
        listed = [value.strip() for value in OUTER_COMMA.split(values)]
        require(key and all(listed), f"--grid takes KEY=V1,V2, and not {text!r}.")
        grid = joined(grid, {key: listed})
    require_sweepable(grid)
    return grid


def joined(first: Grid, second: Grid) -> Grid:
    return {
        key: list(dict.fromkeys([*first.get(key, ()), *second.get(key, ())]))
        for key in first | second
    }


def require_sweepable(grid: Grid) -> None:
    for key in grid:
        require(key not in NOT_SWEPT, f"A sweep cannot vary {key}.")


def combinations(grid: Grid) -> Iterator[dict[str, str]]:
    for count, values in enumerate(product(*grid.values())):
        require(count < MOST_CELLS, f"The grid has over {MOST_CELLS:,} combinations.")
        yield dict(zip(grid, values, strict=True))


def cell_of(values: dict[str, str], config: dict[str, Any], base: dict[str, Any]) -> Cell:
    ours = flattened(config)
    usual = flattened(base)
    keys = (ours.keys() | usual.keys()) - {LAYERS}
    return Cell(values, config, {k: ours.get(k) for k in keys if ours.get(k) != usual.get(k)})
