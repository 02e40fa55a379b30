"""From a sweep's command line, and any earlier sweep in its folder, to the cells that it fits."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ris_lightning.cli.config_files import vet_saved_flag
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
    require_sweepable,
)
from ris_lightning.experiments.sweep_trial import Source, SweepTrial
from ris_lightning.training.module import BehaviorModule

USUAL_LAYERS = (0, 1, 2, 3)
OF_OUR_OPTIMIZER = {"model.learning_rate", "model.l2"}
HAS_NO_LAYERS = "Your own body takes the place of the hidden layers, so they cannot vary."


class Planner:
    """`overrides` are the options of `ris train` that every cell has."""

    def __init__(self, overrides: list[str], grid: Grid) -> None:
        # A sweep needs data to start from, and a class before any of that class's own settings.
        firsts = [
            f"--{key}={values[0]}"
            for key, values in grid.items()
            if key in ("env", "log") or any(word.startswith(f"--{key}.") for word in overrides)
        ]
        self.overrides = [*firsts, *with_log_flag(overrides)]
        self.grid = grid
        self.cli = self._parsed({})
        self.base = self.cli.settings()
        self.name = self.cli.data_name

    def _parsed(self, values: dict[str, str]) -> ExperimentCLI:
        """As `ris train` would, so that a bad value is refused before any trial."""
        words = [f"--{key}={values[key]}" for key in sorted(values, key=lambda k: k.count("."))]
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
        require(
            not (config.optimizer and OF_OUR_OPTIMIZER & values.keys()),
            "--optimizer has its own rate and penalty. "
            "Sweep optimizer.lr or optimizer.weight_decay.",
        )
        return cli

    def vet(self, saved: dict[str, Any], path: Path) -> None:
        """A folder's own grid is no more trusted than a config."""
        grid: Grid = saved.get("grid") or {}
        require_sweepable(grid)
        if self.cli.config.trust:
            return
        for key, values in grid.items():
            for value in values:
                if value not in (*self.grid.get(key, ()), self._usual_value(key)):
                    vet_saved_flag(path, key, value)

    def planned(
        self, layers: Sequence[int | None] | None, saved: dict[str, Any]
    ) -> tuple[SweepTrial, dict[str, Any]]:
        """The trial, and the axes to save. Both keep all that the folder has already."""
        grid = self._whole_grid(saved)
        if layers is None and not saved:
            layers = self._default_layers(grid)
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
        require(
            cells,
            "The folder's settings.json is damaged: hidden_layers, or a key of its grid, has no "
            "values. Restore it, or choose another folder.",
        )
        axes = {"hidden_layers": layers, "grid": grid or None}
        return SweepTrial(list(cells.values()), sources), axes

    def _default_layers(self, grid: Grid) -> Sequence[int | None]:
        """The paper's architectures are compared only if nothing else is."""
        if LAYERS in grid:
            return []
        if grid or self.base["model"]["body"]:
            return [self.base["model"]["hidden_layers"]]
        return USUAL_LAYERS

    def _whole_grid(self, saved: dict[str, Any]) -> Grid:
        """A key that is new to the folder also gets the value that its fits had."""
        earlier: Grid = saved.get("grid") or {}
        for key in self.grid:
            if saved and key not in earlier and key != LAYERS:
                earlier = earlier | {key: [self._usual_value(key)]}
        return joined(earlier, self.grid)

    def _usual_value(self, key: str) -> str:
        """What the key is where no grid sets it, as it would be typed."""
        flat = flattened(self.base)
        section, _, name = key.rpartition(".")
        spellings = key.replace("-", "_"), f"{key}.class_path", f"{section}.init_args.{name}"
        value = next((flat[each] for each in spellings if each in flat), None)
        return value if isinstance(value, str) else json.dumps(value)
