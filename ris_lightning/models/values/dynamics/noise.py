"""The distribution of the noisy amounts that follow a step, and the reward that goes with them.

Each amount is a mixture of logistics, given the step, its events and the amounts before it, as in
NADE (Uria, Murray and Larochelle, 2013). The likelihood is that of the cell which the amount fell
in, as in PixelCNN++ (Salimans and others, 2017). A cell is a point of the grid, or all that lies
beyond a floor or a cap.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logit, softmax
from torch import Tensor, nn
from torch.nn import functional

from ris_lightning.arrays import Array, draw_categories
from ris_lightning.models.values.dynamics.training import FoldNetworks, Training
from ris_lightning.models.values.dynamics.transitions import FURTHEST_INPUT, MEMBERS, Transitions
from ris_lightning.networks.side_by_side import SideBySide

NOISE_TRAINING = Training(learning_rate=8e-3, passes=25, most_steps=6_000)
COMPONENTS = 5
FINEST_CELL = 0.01  # in deviations of the change
LOG_SCALES = -5.0, 3.0  # likewise
WHOLE_SIDE = 1e4  # stands for a cell's infinite end, and keeps its gradient finite
LARGEST_GRADIENT = 1.0


class _Mixture(NamedTuple):
    """Each is (members, rows, components)."""

    logits: Tensor
    centres: Tensor
    scales: Tensor

    def log_chance(self, cells: Tensor) -> Tensor:
        """log(σ(b) − σ(a)) = log σ(b) + log σ(−a) + log(1 − exp(a − b)), which loses no digits."""
        below, above = cells.split(1, dim=2)
        sides = functional.logsigmoid((above - self.centres) / self.scales)
        sides = sides + functional.logsigmoid((self.centres - below) / self.scales)
        within = torch.log(-torch.expm1(((below - above) / self.scales).clamp(min=-20)))
        return (self.logits.log_softmax(dim=2) + sides + within).logsumexp(dim=2)

    def draw(self, luck: Array) -> Array:
        """From the first member's, given (rows, 2) uniform draws."""
        logits, centres, scales = (part[0].numpy() for part in self)
        component = np.arange(len(luck)), draw_categories(softmax(logits, axis=1), luck[:, 0])
        return centres[component] + scales[component] * logit(luck[:, 1])


class Noise(FoldNetworks):
    inputs: Tensor
    changes: Tensor
    cells: Tensor
    rewards: Tensor
    continued: Tensor
    uncut: Tensor

    def __init__(self, log: Transitions, noisy: Array, settings: Training) -> None:
        """`noisy` holds places among the moving columns."""
        super().__init__(log, settings)
        self.noisy = noisy
        self.hold(
            inputs=np.hstack([log.logged_inputs, log.events(log.ended, log.following)]),
            changes=log.changes[:, noisy],
            cells=_cells(log)[:, noisy],
            rewards=log.rewards,
            continued=log.continued,
            uncut=log.continued | log.ended | log.final,
        )
        count = len(noisy)
        width = self.width
        self.trunk = SideBySide(MEMBERS, (self.inputs.shape[1], width, width))
        self.of_amounts = nn.Parameter(0.3 * torch.randn(MEMBERS, count, 1, width))
        self.of_places = nn.Parameter(torch.zeros(MEMBERS, count, 1, width))
        self.mixtures = nn.ModuleList(SideBySide(MEMBERS, (width, 3 * COMPONENTS)) for _ in noisy)
        self.reward = SideBySide(MEMBERS, (width, width, 1))
        self.of_amounts_for_reward = nn.Parameter(0.3 * torch.randn(MEMBERS, count + 1, width))

    def _mixture(self, hidden: Tensor, place: int, chosen: slice = slice(None)) -> _Mixture:
        hidden = functional.silu(hidden + self.of_places[chosen, place])
        logits, centres, log_scales = self.mixtures[place](hidden, chosen).split(COMPONENTS, dim=2)
        apart = torch.linspace(-1, 1, COMPONENTS, device=hidden.device)  # or they would stay alike
        return _Mixture(logits, centres + apart, (log_scales - 1).clamp(*LOG_SCALES).exp())

    def _reward(self, hidden: Tensor, changes: Tensor, known: Tensor, chosen: slice) -> Tensor:
        """Its mean, given the changes where they are `known`."""
        shown = torch.cat([changes * known[..., None], 1 - known[..., None]], dim=2)
        hidden = torch.baddbmm(hidden, shown, self.of_amounts_for_reward[chosen])
        return self.reward(functional.silu(hidden), chosen)[..., 0]

    def training_step(self, rows: Tensor) -> Tensor:
        hidden = self.trunk(self.inputs[rows])
        continued = self.continued[rows]
        changes = self.changes[rows].clamp(-FURTHEST_INPUT, FURTHEST_INPUT)
        rewards = self._reward(hidden, changes, continued, slice(None))
        loss = (rewards - self.rewards[rows]).square() * self.uncut[rows]
        cells = self.cells[rows]
        for place in range(len(self.noisy)):
            loss = loss - continued * self._mixture(hidden, place).log_chance(cells[:, :, place])
            hidden = hidden + changes[..., place, None] * self.of_amounts[:, place]
        return loss.mean()

    def configure_gradient_clipping(self, *_: object, **__: object) -> None:
        nn.utils.clip_grad_norm_(self.parameters(), LARGEST_GRADIENT, foreach=True)

    @torch.no_grad()
    def draw(
        self, member: int, inputs: Array, events: Array, amounts: Array, luck: Array
    ) -> tuple[Array, Array]:
        """The noisy amounts that follow these, before their limits, and the scaled rewards.

        `amounts` is (rows, noisy), and `luck` (rows, noisy, 2).
        """
        log = self.transitions
        chosen = slice(member, member + 1)
        given = torch.from_numpy(np.hstack([inputs, events], dtype=np.float32))
        hidden = first = self.trunk(given[None], chosen)
        wanted = np.empty_like(amounts)
        changes = torch.empty(1, *amounts.shape)
        for place, column in enumerate(self.noisy):
            drawn = self._mixture(hidden, place, chosen).draw(luck[:, place])
            mean = log.change_mean[column]
            deviation = log.change_deviation[column]
            wanted[:, place] = amounts[:, place] + mean + deviation * drawn
            allowed = log.limits.at(column).keep(wanted[:, place])
            change = (allowed - amounts[:, place] - mean) / deviation
            changes[0, :, place] = torch.from_numpy(change.clip(-FURTHEST_INPUT, FURTHEST_INPUT))
            hidden = hidden + changes[..., place, None] * self.of_amounts[member, place]
        is_last = np.maximum(inputs[:, -1], events[:, 0])  # as the log would not show what follows
        continued = torch.tensor(1 - is_last[None], dtype=torch.float32)
        return wanted, self._reward(first, changes, continued, chosen)[0].numpy()


def _cells(log: Transitions) -> Array:
    """(N, moving, 2) the ends of the cell that each change fell in."""
    limits = log.limits
    half = np.maximum(limits.spacing / log.change_deviation, FINEST_CELL) / 2
    following = log.following[:, log.moving]
    below = np.where(limits.has_floor & (following <= limits.low), WHOLE_SIDE, half)
    above = np.where(limits.has_cap & (following >= limits.high), WHOLE_SIDE, half)
    return np.stack([log.changes - below, log.changes + above], axis=2)
