"""Learning a log's dynamics: first the means, and then the noise of the amounts that have any."""

from dataclasses import dataclass
from functools import cached_property

import torch

from ris_lightning.episodes import Episodes
from ris_lightning.models.values.dynamics.calibration import HeldOutDraws
from ris_lightning.models.values.dynamics.ensemble import BRIEF_TRAINING, MEAN_TRAINING, Ensemble
from ris_lightning.models.values.dynamics.inspection import Inspection, inspect
from ris_lightning.models.values.dynamics.noise import NOISE_TRAINING, Noise
from ris_lightning.models.values.dynamics.reweighting import Reweighting
from ris_lightning.models.values.dynamics.straying import Support
from ris_lightning.models.values.dynamics.system import LearntSystem
from ris_lightning.models.values.dynamics.training import Training
from ris_lightning.models.values.dynamics.transitions import Transitions
from ris_lightning.models.values.horizon import Horizon
from ris_lightning.networks.trainer import seeded
from ris_lightning.threads import one_thread
from ris_lightning.units import Units


@dataclass(frozen=True, eq=False)
class Dynamics:
    """It does not depend on the target, so every target of one log can share it."""

    system: LearntSystem
    inspection: Inspection
    gamma: float

    @cached_property
    def support(self) -> Support:
        return Support(self.reweighting.basis)

    @cached_property
    def reweighting(self) -> Reweighting:
        return Reweighting(self.system.log, self.gamma)

    @cached_property
    def held_out_draws(self) -> HeldOutDraws:
        return HeldOutDraws(self.system, self.reweighting)


@one_thread(torch)
def learn_dynamics(
    episodes: Episodes, horizon: Horizon, units: Units, gamma: float, quick: bool
) -> Dynamics:
    log = Transitions(episodes, horizon, units)
    ensemble, inspection = _learn_means(log, quick)
    noise = None
    if len(inspection.noisy):
        with seeded(units.seed):
            noise = Noise(log, inspection.noisy, NOISE_TRAINING.shortened(quick))
        noise.learn("Learning the noise")
    return Dynamics(LearntSystem(ensemble, noise), inspection, gamma)


def _learn_means(log: Transitions, quick: bool) -> tuple[Ensemble, Inspection]:
    """With few states, a brief training shows whether a long one would only fit noise."""

    def learnt(settings: Training, label: str) -> tuple[Ensemble, Inspection]:
        with seeded(log.units.seed):
            ensemble = Ensemble(log, settings.shortened(quick))
        ensemble.learn(label)
        return ensemble, inspect(ensemble)

    if log.has_few_states and len(log.moving):
        ensemble, inspection = learnt(BRIEF_TRAINING, "Looking for noise in the dynamics")
        if len(inspection.noisy):
            return ensemble, inspection
    return learnt(MEAN_TRAINING, "Learning the dynamics")
