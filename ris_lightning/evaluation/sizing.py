"""What an evaluation needs of memory, and how a log is cut up to keep within a budget.

The figures are peaks that were measured, in bytes a row.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ris_lightning.episodes import Episodes
from ris_lightning.errors import NotInBatchesError
from ris_lightning.evaluation.settings import Settings
from ris_lightning.logs.batches.base import Shape, Sizes
from ris_lightning.logs.batches.shapes import shape_of_episodes
from ris_lightning.memory import PROGRAM_BYTES, TORCH_BYTES, Budget
from ris_lightning.models.behavior.families import MOST_MULTIPLIED
from ris_lightning.models.behavior.penalised import HELD_PROBABILITIES
from ris_lightning.models.behavior.selection.families import FAMILY_CELL_BYTES, MOST_FAMILY_CELLS
from ris_lightning.models.behavior.selection.regression import MOST_SEARCHED_ACTIONS, MOST_TERMS
from ris_lightning.models.refits.base import Refit
from ris_lightning.models.refits.basis import Basis
from ris_lightning.models.refits.newton import Room
from ris_lightning.thresholds import SHORT_EPISODE

LARGEST_SAMPLE = 2**17  # steps. The Q function is fitted to no more than about this anyway
LARGEST_TABULAR_SAMPLE = 2**20
MOST_BOOSTED_ROWS = 2**21
SMALLEST_SAMPLE = 500
FEWEST_SAMPLE_EPISODES = 50
LEAST_THREAD_BYTES = 30e6
MOST_THREAD_BYTES = 2.4e9
MOST_REFIT_PARAMETERS = 1200
# For one action at one step, with all of its copies: in a policy's table, and in a fit.
PROBABILITY_BYTES = 32
LOGIT_BYTES = 80
DYNAMICS_ROW_BYTES = 7500
MOST_DYNAMICS_BYTES = 750e6  # since their costliest parts take only some of the rows


class Need(NamedTuple):
    """In bytes, beside the program itself."""

    usual: float
    most: float  # if the behavior fit gains every family of terms, or dynamics are learnt


def program_bytes(shape: Shape, settings: Settings) -> float:
    is_long = shape.features and shape.longest > SHORT_EPISODE
    has_network = is_long or "mlp" in (settings.fit, settings.q_fit) or settings.q_fit == "dynamics"
    return PROGRAM_BYTES + TORCH_BYTES if has_network else PROGRAM_BYTES


def _usual_row_bytes(shape: Shape, settings: Settings) -> float:
    features = shape.features * (1 + settings.history)
    searched = min(shape.actions, MOST_SEARCHED_ACTIONS) if features else 0
    return 200 + 2 * shape.row_bytes + 50 * features + 50 * searched


def _family_columns(shape: Shape, settings: Settings) -> int:
    if not shape.features or settings.fit in ("counts", "mlp"):
        return 0
    variables = shape.features + MOST_TERMS
    return 4 * min(variables, 4 * MOST_MULTIPLIED) + math.comb(min(variables, MOST_MULTIPLIED), 2)


def _family_cell_bytes(shape: Shape) -> float:
    """A mixture of normals keeps more copies than a softmax does."""
    return FAMILY_CELL_BYTES * (1 if shape.is_discrete else 2 + shape.actions)


def _dynamics_bytes(shape: Shape, settings: Settings) -> float:
    may_learn = shape.features and shape.longest > 1 and settings.q_fit in (None, "dynamics")
    return min(DYNAMICS_ROW_BYTES * shape.rows, MOST_DYNAMICS_BYTES) if may_learn else 0


def need_of(shape: Shape, settings: Settings, has_policies: bool = False) -> Need:
    """To evaluate a log whole. Policies, unlike columns, give every action a probability."""
    usual = shape.rows * _usual_row_bytes(shape, settings)
    family_cells = min(shape.rows * _family_columns(shape, settings), 1.5 * MOST_FAMILY_CELLS)
    if shape.longest > SHORT_EPISODE and not shape.has_step_fits:  # such a fit gains no families
        family_cells = 0
    cells = shape.rows * shape.actions
    of_actions = LOGIT_BYTES * min(cells, HELD_PROBABILITIES / 2)
    if has_policies:
        of_actions += PROBABILITY_BYTES * cells
    # The families are freed before any dynamics are learnt.
    of_models = _family_cell_bytes(shape) * family_cells
    if has_policies:
        of_models = max(of_models, _dynamics_bytes(shape, settings))
    return Need(usual, usual + of_actions + of_models)


def require_room_for(work: str, need: Need, program: float, budget: Budget, remedy: str) -> None:
    """For work that holds a whole log. If the user set no budget, it may use all that is free."""
    if budget.is_given and need.most > budget.for_data(program):
        raise budget.refusal(work, program + need.most, remedy)
    if not budget.is_given and need.usual > 2 * budget.size:
        raise budget.refusal(work, program + need.usual, remedy)


def require_room_to_train(shape: Shape, history: int, has_target: bool, budget: Budget) -> None:
    """With a target, training ends in an evaluation of the whole log."""
    features = shape.features * (1 + history)
    held = shape.rows * (
        100 + 3 * shape.row_bytes + 16 * features + PROBABILITY_BYTES * shape.actions
    )
    usual, most = need_of(shape, Settings(history=history)) if has_target else (0, 0)
    remedy = "Train on fewer rows. `ris evaluate` can take them all, in batches."
    unreturned = 350 * shape.rows  # in some runs, the heap keeps what a pass of the network frees
    need = Need(held + usual, held + most + unreturned)
    require_room_for("Training on this log", need, PROGRAM_BYTES + TORCH_BYTES, budget, remedy)


def _power_of_two(rows: float, most: int) -> int:
    """So that a budget which varies a little, as free memory does, gives the same result."""
    return min(2 ** int(math.log2(max(rows, 1))), most)


@dataclass(frozen=True)
class MemoryPlan:
    budget: Budget
    settings: Settings
    fixed: Sizes | None = None  # for studies, which take even a small log in batches
    has_policies: bool = False

    def need(self, shape: Shape) -> Need:
        return need_of(shape, self.settings, self.has_policies)

    def fits_whole(self, shape: Shape) -> bool:
        room = self.budget.for_data(program_bytes(shape, self.settings))
        return self.fixed is None and self.need(shape).most <= room

    @property
    def _thread_bytes(self) -> float:
        return min(max(0.3 * self.budget.for_data(), LEAST_THREAD_BYTES), MOST_THREAD_BYTES)

    @property
    def threads(self) -> int:
        return max(int(0.61 * self.budget.for_data() / self._thread_bytes), 1)

    @property
    def stretch_bytes(self) -> int:
        return _power_of_two(self._thread_bytes / 30, 2**25)

    def _share_left_by_torch(self, shape: Shape) -> float:
        """What is left of the data's budget if torch is loaded."""
        return self.budget.for_data(program_bytes(shape, self.settings)) / self.budget.for_data()

    def _batch_row_bytes(self, shape: Shape) -> float:
        return 150 + 4 * shape.row_bytes + 24 * shape.features

    def sizes(self, shape: Shape) -> Sizes:
        if self.fixed is not None:
            return self.fixed
        settings = self.settings
        program = program_bytes(shape, settings)
        row_bytes = _usual_row_bytes(shape, settings) + LOGIT_BYTES * shape.actions
        family_bytes = _family_cell_bytes(shape) * _family_columns(shape, settings)
        row_bytes += 2 * shape.row_bytes + family_bytes
        largest = LARGEST_SAMPLE if shape.features else LARGEST_TABULAR_SAMPLE
        affordable = max(self.budget.for_data(program), LEAST_THREAD_BYTES) / row_bytes
        fewest = min(max(SMALLEST_SAMPLE, FEWEST_SAMPLE_EPISODES * shape.usual_length), shape.rows)
        if affordable < fewest:
            self._refuse("The smallest useful sample of this log", program + fewest * row_bytes)
        sample = max(_in_quarters(affordable, largest), math.ceil(fewest))
        thread = self._thread_bytes * self._share_left_by_torch(shape)
        block = _power_of_two(0.4 * thread / (2.5 * shape.row_bytes + 50), 2**23)
        batch = _power_of_two(0.3 * thread / self._batch_row_bytes(shape), 2**20)
        return Sizes(sample, batch, block)

    def require_room(self, shape: Shape, rows: int, what: str) -> None:
        need = rows * (self._batch_row_bytes(shape) + _usual_row_bytes(shape, self.settings))
        if need > self._thread_bytes:
            self._refuse(f"With {what} in one batch, the log", PROGRAM_BYTES + need / 0.3)

    def _refuse(self, work: str, need: float) -> None:
        raise NotInBatchesError(str(self.budget.refusal(work, need, "Raise --max-memory.")))

    def chunk_rows(
        self, sample: Episodes, refits: Mapping[str, list[Refit]], basis: Basis, check_bytes: float
    ) -> int:
        """How many of a batch's rows the models are applied to at once.

        The checks need `check_bytes` for each.
        """
        shape = shape_of_episodes(sample)
        refit_bytes = max(sum(refit.row_bytes for refit in own) for own in refits.values())
        basis_bytes = 8 * basis.width if shape.features else 0
        row_bytes = 500 + check_bytes + 40 * shape.features + refit_bytes
        row_bytes += LOGIT_BYTES * shape.actions + basis_bytes
        rows = 0.4 * self._thread_bytes * self._share_left_by_torch(shape) / row_bytes
        return _power_of_two(rows, 2**16 if shape.features else 2**20)

    def boosted_rows(self, features: int, boosters: int) -> int:
        """All of their rows are held, and one is fitted at a time."""
        row_bytes = 60 + 8 * features + boosters * (features + 10)
        return _in_quarters(self._thread_bytes / row_bytes, MOST_BOOSTED_ROWS)

    @property
    def _for_sums(self) -> float:
        """One copy of a pass's sums. Several are under way at once."""
        return max(self.budget.for_data(), PROGRAM_BYTES) / (20 * (self.threads + 1))

    def room(self, refits: int, rows: int) -> Room:
        each = self._for_sums / refits
        parameters = min(_in_quarters(math.sqrt(each / 8), 2**12), MOST_REFIT_PARAMETERS)
        return Room(
            parameters,
            cells=_power_of_two(each / 100, 2**24),
            rows=rows,
        )

    def groups(self, questions: int, has_clusters: bool) -> int:
        """The more there are, the more clusters can each have their own."""
        most = 2**18 if has_clusters else 2**14
        return max(_power_of_two(self._for_sums / questions / 160, most), 2**10)


def _in_quarters(rows: float, most: int) -> int:
    """Rounded down to a power of two, or to some quarters of the way to the next."""
    step = max(_power_of_two(rows, most) // 4, 1)
    return min(int(rows // step) * step, most)
