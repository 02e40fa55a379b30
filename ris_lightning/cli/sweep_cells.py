"""From a sweep's command line, and any earlier sweep in its folder, to the cells that it fits."""

import json
from collections.abc import Sequence
from typing import Any

from ris_lightning.cli.lightning_cli import ExperimentCLI, with_log_flag
from ris_lightning.errors import require
from ris_lightning.experiments.grid import (
    LAYERS,
    Cell,
    Grid,
    cell_of,
    combinations,
    flattened,
    joined,
)
from ris_lightning.experiments.sweep_trial import Source, SweepTrial
from ris_lightning.training.module import BehaviorModule

USUAL_LAYERS = (0, 1, 2, 3)
HAS_NO_LAYERS = "Your own body takes the place of the hidden layers, so they cannot vary."


class Planner:
    def __init__(self, overrides: list[str], grid: Grid) -> None:
        # A sweep of logs or environments needs one to start from.
        firsts = [f"--{key}={grid[key][0]}" for key in ("env", "log") if key in grid]
        self.overrides = [*firsts, *with_log_flag(overrides)]
        self.grid = grid
        self.cli = self._parsed({})
        self.base = self.cli.settings()
        self.name = self.cli.data_name

    def _parsed(self, values: dict[str, str]) -> ExperimentCLI:
        """As `ris train` would, so that a bad value is refused before any trial."""
        words = [f"--{key}={value}" for key, value in values.items()]
        cli = ExperimentCLI([*self.overrides, *words], prog="ris sweep")
        config = cli.config
        require(not config.ckpt_path, "A sweep carries on by itself: run the same command again.")
        require(
            config.trainer.devices in (1, "1") and config.trainer.num_nodes == 1,
            "Each fit of a sweep has one device. Use --workers or --scheduler for more.",
        )
        require(
            not (config.rollouts or (config.env and config.log)),
            "A sweep runs no clone. Give --env or a log, and no --rollouts.",
        )
        return cli

    def planned(
        self, layers: Sequence[int] | None, saved: dict[str, Any]
    ) -> tuple[SweepTrial, dict[str, Any]]:
        """The trial, and the axes to save. Both keep all that the folder has already."""
        grid = self._whole_grid(saved)
        own_layers = self.base["model"]["hidden_layers"]
        if layers is None and not saved:
            has_layers = not grid and not self.base["model"]["body"]
            layers = USUAL_LAYERS if has_layers else [] if LAYERS in grid else [own_layers]
        layers = list(dict.fromkeys([*saved.get("hidden_layers", ()), *(layers or ())]))
        if LAYERS in grid:  # it takes over that axis
            grid = joined({LAYERS: [json.dumps(count) for count in layers]}, grid)
        cells: dict[str, Cell] = {}
        sources = {"": Source.of(self.cli.datamodule)}
        for values in combinations(grid):
            cli = self._parsed(values) if values else self.cli
            config = cli.settings()
            for count in [cli.config.model.hidden_layers] if LAYERS in grid else layers:
                model = config["model"] | {"hidden_layers": count}
                BehaviorModule(**model | {"body": None})  # refuses bad settings now
                require(not (count and model["body"]) or len(layers) < 2, HAS_NO_LAYERS)
                cell = cell_of(values, config | {"model": model}, self.base)
                cells.setdefault(cell.label, cell)
                if cell.group not in sources:
                    sources[cell.group] = Source.of(cli.datamodule)
        axes = {"hidden_layers": layers, "grid": grid or None}
        return SweepTrial(list(cells.values()), sources), axes

    def _whole_grid(self, saved: dict[str, Any]) -> Grid:
        """A key that is new to the folder also gets the value that its fits had."""
        earlier: Grid = saved.get("grid") or {}
        flat = flattened(self.base)
        for key in self.grid if saved else ():
            if key not in earlier and key != LAYERS:
                section, _, name = key.rpartition(".")
                spellings = (
                    key.replace("-", "_"),
                    f"{key}.class_path",
                    f"{section}.init_args.{name}",
                )
                value = next((flat[each] for each in spellings if each in flat), None)
                earlier = earlier | {key: [value if isinstance(value, str) else json.dumps(value)]}
        return joined(earlier, self.grid)
