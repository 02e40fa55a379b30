"""A regression of the actions, with any terms that it has gained, and the policy that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.models.base import counted
from ris_lightning.models.behavior.base import BehaviorModel, FittedPolicy
from ris_lightning.models.behavior.design import Block, Design, Designer, Predictor, RegressionFit
from ris_lightning.models.behavior.exclusions import Exclusion, exclusions_of, with_exclusions
from ris_lightning.models.behavior.families import Family
from ris_lightning.models.behavior.least_squares import GaussianFit
from ris_lightning.models.behavior.logistic import LogisticFit
from ris_lightning.models.behavior.penalised import PenalisedFit
from ris_lightning.models.behavior.shaped import ShapedFit
from ris_lightning.models.behavior.terms import Term
from ris_lightning.origin import Distribution
from ris_lightning.scores import Normals, Scores, choices


def solve(design: Design, components: int = 1) -> RegressionFit:
    """`components` counts the normals in the noise."""
    if design.discrete and (design.blocks or design.explores):
        return PenalisedFit(design)
    if design.discrete:
        return LogisticFit(design)
    if design.spread_features is not None or components > 1:
        return ShapedFit(design, components)
    return GaussianFit(design)


@dataclass(frozen=True, eq=False)
class RegressionModel(BehaviorModel):
    designer: Designer
    terms: tuple[Term, ...] = ()
    components: int = 1
    excludes: bool = False  # whether a two-valued feature may rule an action out
    families: tuple[Family, ...] = ()
    explores: bool = False

    def fit(self, episodes: Episodes, weights: Array) -> "RegressionPolicy":
        return self.fit_steps(*counted(episodes, weights))

    def fit_steps(self, episodes: Episodes, step_weights: Array) -> "RegressionPolicy":
        design = replace(self.design(episodes), weights=step_weights)
        exclusions = self.exclusions(design)
        solved = solve(with_exclusions(design, exclusions), self.components)
        return RegressionPolicy(self, exclusions, solved.predictor())

    def solve(self, episodes: Episodes) -> RegressionFit:
        return self.solve_design(self.design(episodes))

    def solve_design(self, design: Design) -> RegressionFit:
        return solve(with_exclusions(design, self.exclusions(design)), self.components)

    def design(self, episodes: Episodes) -> Design:
        plain = self.designer(episodes)  # first, since it refuses a log of another kind
        columns = [term.columns_in(episodes) for term in self.terms]
        members = [family.values_in(episodes) for family in self.families]
        return self.with_columns(plain, columns, members)

    def with_columns(
        self, plain: Design, columns: Sequence[Array], members: Sequence[Array]
    ) -> Design:
        """The designer's design, with each term's (k, N) columns and each family's values."""
        pairs = list(zip(self.terms, columns, strict=True))
        mean = [own.T for term, own in pairs if term.part == "mean"]
        spread = [own.T for term, own in pairs if term.part == "spread"]
        return replace(
            plain,
            features=np.hstack([plain.features, *mean]) if mean else plain.features,
            spread_features=np.hstack(spread) if spread else None,
            blocks=tuple(
                Block(own, family.levels, family.variance)
                for family, own in zip(self.families, members, strict=True)
            ),
            explores=self.explores,
        )

    def exclusions(self, design: Design) -> list[Exclusion]:
        return list(exclusions_of(design)) if self.excludes and design.discrete else []


@dataclass(frozen=True, eq=False)
class RegressionPolicy(FittedPolicy):
    model: RegressionModel
    exclusions: list[Exclusion]
    predictor: Predictor

    def score(self, episodes: Episodes) -> Scores:
        design = with_exclusions(self.model.design(episodes), self.exclusions)
        outputs, log_std, log_density, _ = self.predictor(design)
        if log_density is None:
            return choices(episodes, Distribution(softmax(outputs, axis=1), design.labels))
        log_prob = log_density - design.log_scale
        if log_std is None:
            return Scores(log_prob=log_prob)
        log_scale = np.broadcast_to(np.log(design.scale), outputs.shape)
        return Normals(
            log_prob=log_prob,
            mean=design.centre + design.scale * outputs,
            log_std=log_std + log_scale,
            latent=design.centre + design.scale * design.targets,
            log_jacobian=design.log_scale - log_scale.sum(axis=1),
        )
