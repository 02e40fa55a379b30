"""A trained head on any steps: its distribution, and how well that fits their actions."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as d
from torchmetrics.functional.classification import binary_calibration_error

from ris_lightning.case_weights import CaseWeights
from ris_lightning.codebook import recoded
from ris_lightning.episodes import Episodes, labels_of
from ris_lightning.errors import InputError, require
from ris_lightning.models.behavior.design import Design
from ris_lightning.policies.clone import Wiring
from ris_lightning.policies.network import normal_scores
from ris_lightning.training.batches import Batch
from ris_lightning.training.heads import Gaussian, Head
from ris_lightning.training.own_loaders import as_array
from ris_lightning.units import SUMMARY_STEPS, proportional_rows

StepScores = dict[str, Tensor]  # each (rows,)


def encoded(wiring: Wiring, episodes: Episodes, reads_actions: bool = True) -> Batch:
    """On the scales that the head was fitted with, whatever these episodes' own."""
    wiring.features.require_order_of_actions(episodes)
    inputs = wiring.body_inputs(episodes)
    offset, directions, centre, scale = wiring.frame(episodes)
    width = len(wiring.labels or wiring.features.action_scale.mean)
    shape = (episodes.steps,) if wiring.labels else (episodes.steps, width)
    require(
        not reads_actions or episodes.actions.shape == shape,
        "The policy was fitted to actions of another kind than these.",
    )
    targets = np.zeros(shape, np.int64 if wiring.labels else np.float64)
    log_scale = np.log(scale).sum(axis=-1) if np.ndim(scale) else 0.0
    if reads_actions and wiring.labels:
        targets = recoded(episodes.actions, episodes.action_labels, wiring.labels)
        if targets.min() < 0:
            names = labels_of(episodes.actions, episodes.action_labels)
            new = names[episodes.actions[targets.argmin()]]
            raise InputError(
                f"The policy has no output for the action {new!r}, which it never saw."
            )
    elif reads_actions:
        normal = normal_scores(episodes.actions, targets, np.zeros(width), wiring.squash)
        targets = (normal.latent - centre) / scale
        log_scale = log_scale + normal.log_jacobian
    parts = inputs, targets, width, offset, directions, log_scale, centre, scale
    return Batch.of(Design(*parts, weights=CaseWeights.of_steps(episodes).given))


def as_amounts(batch: Batch, outputs: Tensor, squash: Any) -> Tensor:
    """The head's means, or the batch's targets, in the actions' own units."""
    assert batch.centre is not None and batch.scale is not None
    latent = batch.centre + batch.scale * outputs
    if squash is None:
        return latent
    low, high = latent.new_tensor(squash)
    return low + (high - low) * (latent.tanh() + 1) / 2


def distribution_of(head: Head, wiring: Wiring, observations: Any, states: Any) -> d.Distribution:
    """A single observation, with no batch axis, gives a distribution with none."""
    features = wiring.features
    if not features.observed:
        states = observations if states is None else states
        observations = None
    seen = as_array(observations)
    named = as_array(states)
    width = len(features.observed)
    require(
        seen is None or (seen.ndim in (1, 2) and seen.shape[-1] == width),
        f"The policy reads {width} columns, but was given shape {np.shape(observations)}.",
    )
    single = seen.ndim == 1 if seen is not None else named is None or named.ndim == 0
    log = wiring.as_log(
        None if seen is None else np.atleast_2d(seen), None if named is None else named.ravel()
    )
    batch = head.move_batch(encoded(wiring, log, reads_actions=False))
    outputs, spread = head.outputs(batch.features, batch.offset, batch.directions)
    rows = 0 if single else slice(None)
    if not isinstance(head.likelihood, Gaussian):
        return d.Categorical(logits=outputs[rows])
    assert batch.scale is not None
    mean = as_amounts(batch, outputs, None)
    deviation = batch.scale * head.likelihood.log_stds(spread).exp()
    latent: d.Distribution = d.Normal(mean[rows], deviation[rows])
    if wiring.squash is not None:
        low, high = mean.new_tensor(wiring.squash)
        to_bounds = d.AffineTransform((low + high) / 2, (high - low) / 2)
        latent = d.TransformedDistribution(latent, [d.TanhTransform(), to_bounds])
    return d.Independent(latent, 1)


def step_scores(head: Head, batch: Batch, squash: Any) -> StepScores:
    outputs, spread = head.outputs(batch.features, batch.offset, batch.directions)
    nll = -head.likelihood(outputs, batch.targets, spread)
    weights = {} if batch.weights is None else {"weight": batch.weights}
    if batch.log_scale is None:
        confidence, likeliest = outputs.softmax(dim=1).max(dim=1)
        return {"nll": nll, "confidence": confidence, "right": likeliest == batch.targets} | weights
    errors = as_amounts(batch, outputs, squash) - as_amounts(batch, batch.targets, squash)
    return {"nll": nll + batch.log_scale, "square": errors.square().mean(dim=1)} | weights


def held_out_metrics(pieces: list[StepScores], split: str) -> dict[str, float]:
    """By tag. `split` is "val" or "test"."""
    scores = {name: torch.cat([p[name] for p in pieces]).cpu().double() for name in pieces[0]}
    weights = scores.get("weight")

    def mean(name: str) -> Tensor:
        return scores[name].mean() if weights is None else scores[name] @ weights / weights.sum()

    found = {"nll": mean("nll")}
    if "square" in scores:
        found["rmse"] = mean("square").sqrt()
    else:
        found["accuracy"] = mean("right")
        rows: Any = slice(None)
        if weights is not None:  # the metric takes none
            rows = proportional_rows(weights.numpy(), max(len(weights), SUMMARY_STEPS), seed=0)
        given = scores["confidence"][rows].float(), scores["right"][rows].long()
        found["calibration_error"] = binary_calibration_error(*given, validate_args=False)
    return {f"{name}/{split}": float(value) for name, value in found.items()}
