"""What the search for a regression's terms draws on, and how far it has come."""

import math
from typing import NamedTuple

from ris_lightning.arrays import Array
from ris_lightning.models.behavior.base import BehaviorFit
from ris_lightning.models.behavior.design import Design, RegressionFit
from ris_lightning.models.behavior.regression import RegressionModel
from ris_lightning.models.behavior.selection.base import Selection
from ris_lightning.models.binned import Variable
from ris_lightning.units import Units


class Candidates(NamedTuple):
    """What a search draws on."""

    variables: list[Variable]
    outcome: Array  # (N,) a term that predicts it needs less evidence
    units: Units
    codes: tuple[Variable, ...] = ()  # whose levels may each have an effect


class Stage(NamedTuple):
    """The model so far and its fit, with the columns that the next fit can use again."""

    model: RegressionModel
    plain: Design  # with no terms
    fit: RegressionFit
    columns: tuple[Array, ...] = ()  # of each term
    members: tuple[Array, ...] = ()  # of each family

    def changed(self, model: RegressionModel) -> "Stage":
        """`model` has the same terms and families, and perhaps more."""
        columns = (*self.columns, *(t.columns() for t in model.terms[len(self.columns) :]))
        members = (*self.members, *(f.values() for f in model.families[len(self.members) :]))
        fit = model.solve_design(model.with_columns(self.plain, columns, members))
        return Stage(model, self.plain, fit, columns, members)

    def selection(self) -> Selection:
        model = self.model
        names = [t.name if t.part == "mean" else f"{t.part}: {t.name}" for t in model.terms]
        names += [family.name for family in model.families]
        if model.explores:
            names.append("a floor of exploration")
        if model.components > 1:
            names.append(f"shape: {model.components} normals")
        shrunken = 0
        if model.families:
            free = self.plain.free_outputs * len(self.fit.residuals()["mean"].basis)
            shrunken = max(self.fit.parameters() - free, 0)
        return Selection(model, self.fit, tuple(names), shrunken=shrunken)


def penalised_likelihoods(fits: list[BehaviorFit], units: Units, residuals: Array) -> list[float]:
    """Schwarz's criterion, for choosing between fits of different kinds.

    The (k, N) residuals of one of them give the design effect.
    """
    weights = units.step_weights
    design_effect = units.design_effect(residuals)
    price = math.log(weights.copies) / 2
    return [weights.sum(fit.log_prob()) / design_effect - price * fit.parameters() for fit in fits]
