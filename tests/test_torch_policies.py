"""A torch module, or a checkpoint's path, as a target or a behavior policy."""

import shutil
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import expit, softmax
from torch import distributions as d
from torch import nn

from ris_lightning import Episodes, evaluate, load_policy
from ris_lightning.envs.tasks import make_task
from ris_lightning.policies import torch_module
from ris_lightning.policies.acting import actor_of
from ris_lightning.policies.situations import Moment
from ris_lightning.scores import is_whole
from support import ROOT


class Gives(nn.Module):
    def __init__(self, make):
        super().__init__()
        self.make = make
        self.layers = nn.Sequential(nn.Dropout(0.5), nn.BatchNorm1d(2, eps=1e-12))
        self.calls = []

    def forward(self, x):
        self.calls.append((len(x), torch.is_grad_enabled()))
        return self.make(self.layers(x))


def log_of(kind, size=300):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(size, 2))
    actions = rng.integers(2, size=size) if kind == "discrete" else rng.uniform(-1, 1, (size, 2))
    rewards = x[:, 0] + rng.normal(size=size)
    return Episodes(offsets=np.arange(size + 1), observations=x, actions=actions, rewards=rewards)


def chosen(table, actions):
    return np.log(table[np.arange(len(actions)), actions])


def squashed(x):
    transforms = [d.TanhTransform(), d.AffineTransform(torch.tensor([0.5, 0.0]), 2.0)]
    return d.TransformedDistribution(d.Independent(d.Normal(x, 0.7), 1), transforms)


def squashed_density(x, a):
    unit = (a - [0.5, 0]) / 2
    return (stats.norm.logpdf(np.arctanh(unit), x, 0.7) - np.log(2 * (1 - unit**2))).sum(1)


def normal_density(x, a):
    return stats.norm.logpdf(a, x, 2).sum(1)


class Shifted(d.Normal):
    def log_prob(self, value):
        return super().log_prob(value - 3)


class OwnLaplace(d.Distribution):
    def __init__(self, centre):
        super().__init__(centre.shape, validate_args=False)
        self.centre = centre

    def sample(self):
        return self.centre.clone()

    def log_prob(self, value):
        return -(value - self.centre).abs() - np.log(2)


def scaled_beta(x):
    return d.TransformedDistribution(d.Beta(2 + 0 * x, 3), [d.AffineTransform(-0.5, 1.0)])


CORRELATED = [[1.0, 0.5], [0.5, 1.0]]
FORMS = {
    "categorical": (
        "discrete",
        True,
        lambda x: d.Categorical(logits=x),
        lambda x, a: chosen(softmax(x, 1), a),
    ),
    "probabilities": (
        "discrete",
        True,
        lambda x: x.softmax(1),
        lambda x, a: chosen(softmax(x, 1), a),
    ),
    "bernoulli": (
        "discrete",
        True,
        lambda x: d.Bernoulli(logits=x[:, :1]),
        lambda x, a: stats.bernoulli.logpmf(a, expit(x[:, 0])),
    ),
    "poisson": (
        "discrete",
        False,
        lambda x: d.Poisson(x[:, 0].exp()),
        lambda x, a: stats.poisson.logpmf(a, np.exp(x[:, 0])),
    ),
    "normal": ("amounts", True, lambda x: d.Normal(x, 2), normal_density),
    "independent": ("amounts", True, lambda x: d.Independent(d.Normal(x, 2), 1), normal_density),
    "diagonal": (
        "amounts",
        True,
        lambda x: d.MultivariateNormal(x, 4 * torch.eye(2)),
        normal_density,
    ),
    "correlated": (
        "amounts",
        False,
        lambda x: d.MultivariateNormal(x, torch.tensor(CORRELATED)),
        lambda x, a: stats.multivariate_normal(cov=CORRELATED).logpdf(a - x),
    ),
    "squashed": ("amounts", True, squashed, squashed_density),
    "a subclass": (
        "amounts",
        False,
        lambda x: Shifted(x, 2),
        lambda x, a: normal_density(x + 3, a),
    ),
    "no support": ("amounts", False, OwnLaplace, lambda x, a: stats.laplace.logpdf(a, x).sum(1)),
    "scaled beta": (
        "amounts",
        False,
        scaled_beta,
        lambda x, a: stats.beta.logpdf(a + 0.5, 2, 3).sum(1),
    ),
    "lognormal": (
        "amounts",
        False,
        lambda x: d.LogNormal(x, 1),
        lambda x, a: stats.lognorm.logpdf(a, 1, scale=np.exp(x)).sum(1),
    ),
}


@pytest.mark.parametrize(("kind", "whole", "make", "exact"), FORMS.values(), ids=FORMS)
def test_each_distribution_gives_its_exact_probabilities(monkeypatch, kind, whole, make, exact):
    monkeypatch.setattr(torch_module, "ROWS_AT_ONCE", 299)
    log = log_of(kind)
    scores = load_policy(module := Gives(make)).score(log)
    assert scores.log_prob == pytest.approx(exact(log.observations, log.actions), 1e-4, 1e-4)
    assert is_whole(scores) == whole and module.calls == [(299, False), (1, False)]


@pytest.mark.parametrize("precision", [torch.float32, torch.float64])
def test_a_module_is_a_target_or_a_behavior_policy_and_is_left_as_it_was(precision):
    module, log = Gives(lambda x: d.Categorical(logits=0.1 * x)).to(precision), log_of("discrete")
    module.layers[0].eval()
    before, generator = deepcopy(module.state_dict()), torch.get_rng_state()
    table = softmax(0.1 * log.observations, 1)
    found, expected = (evaluate(log, each, each, fit="linear") for each in (module, table))
    assert vars(found.lift) == pytest.approx(vars(expected.lift), abs=1e-4)
    assert found.estimates["ois"]["is"].value == pytest.approx(log.rewards.mean())
    assert [part.training for part in module.modules()] == [True, True, False, True]
    assert all(torch.equal(before[name], value) for name, value in module.state_dict().items())
    assert torch.equal(generator, torch.get_rng_state())


def test_a_normals_likeliest_action_is_its_mean():
    log = log_of("amounts")
    scores = load_policy(Gives(squashed)).deterministic().score(log)
    assert scores.actions == pytest.approx([0.5, 0] + 2 * np.tanh(log.observations), abs=1e-5)


def test_a_normal_module_acts_in_learnt_dynamics():
    log, policy = log_of("amounts"), load_policy(Gives(squashed))
    actor = actor_of(policy, log, policy.score(log))
    noise = actor.noise(np.random.default_rng(0), 300)
    found = actor.act(Moment(log.observations, None, log.times, np.arange(300)), noise)
    assert found == pytest.approx([0.5, 0] + 2 * np.tanh(log.observations + 0.7 * noise), abs=1e-5)


def test_discrete_states_come_as_whole_numbers():
    class Table(nn.Embedding):
        def forward(self, states):
            return d.Categorical(super().forward(states))

    task = make_task("singlepath")
    log = task.collect(20, 0)
    module = Table.from_pretrained(torch.tensor(task.target.table))
    assert load_policy(module).log_prob(log) == pytest.approx(log.target_logp)


def test_a_module_may_list_its_actions_in_an_array():
    module = Gives(lambda x: d.Categorical(logits=x))
    module.action_labels = np.array([1, 0])
    log = log_of("discrete")
    expected = chosen(softmax(log.observations, 1), 1 - log.actions)
    assert load_policy(module).log_prob(log) == pytest.approx(expected, abs=1e-4)


def test_a_module_that_was_written_for_numpy_still_works():
    class ForArrays(nn.Module):
        def forward(self, x):
            return torch.from_numpy(x).softmax(1).numpy()

    log = log_of("discrete")
    expected = chosen(softmax(log.observations, 1), log.actions)
    assert load_policy(ForArrays()).log_prob(log) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("kind", "module", "phrase"),
    [
        ("discrete", nn.Linear(3, 2), r"fails on a batch .* \(300, 2\)"),
        ("discrete", Gives(lambda x: x), "Give probabilities"),
        ("discrete", Gives(lambda x: (x, x)), "one distribution"),
        ("discrete", Gives(lambda x: d.Normal(x, 1)), "does not suit"),
        ("discrete", Gives(lambda x: d.Bernoulli(logits=x)), "one choice a row"),
        ("discrete", Gives(lambda x: d.Categorical(logits=x[0])), "for each row"),
        ("amounts", Gives(lambda x: d.Categorical(logits=x)), "discrete actions"),
        ("amounts", Gives(lambda x: d.Normal(x[:, 0], 1)), r"1 number\(s\) an action"),
    ],
)
def test_a_module_that_does_not_suit_gets_one_clear_error(kind, module, phrase):
    with pytest.raises(ValueError, match=phrase):
        evaluate(log_of(kind), module)


@pytest.mark.slow
def test_a_checkpoints_path_is_a_policy(ris):
    shutil.copytree(ROOT / "tests/released/2/run", "run")
    log = make_task("lds", horizon=3).collect(12, 0)
    expected = load_policy("run/behavior.safetensors").log_prob(log)
    assert load_policy("run/checkpoints/val_nll.ckpt").log_prob(log) == pytest.approx(expected)
    assert evaluate(replace(log, behavior_logp=None), "run/checkpoints/last.ckpt").episodes == 12
    flags = "--env lds --horizon 3 --episodes 5 --behavior run/checkpoints/last.ckpt --out log.csv"
    ris("collect", *flags.split()).succeeded()
    torch.save({"state_dict": {}}, "other.ckpt")
    ris("evaluate", "log.csv", "--target", "other.ckpt").refused("not a checkpoint of Lightning's")
