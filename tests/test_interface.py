"""The released interface. Add to these lists, and never take from them."""

import dataclasses
import importlib
import inspect
import re
import subprocess
import sys
import zipfile
from operator import attrgetter
from pathlib import Path

import gymnasium
import pytest
import yaml
from lightning.pytorch import Callback, LightningDataModule, LightningModule

import ris_lightning
from ris_lightning.envs.tasks import PRESETS
from support import ROOT, random_log

COLUMNS = (
    "episode step state obs action reward target_prob target_logp behavior_prob behavior_logp q v "
    "target_action target_probs behavior_probs target_deterministic done truncated outcome cluster "
    "return_range minimize censored blank_rewards encoding weight count"
)
SIGNATURES = {
    "evaluate": "log, target=None, behavior=None, *, fit=None, history=0, gamma=1.0, q_fit=None, "
    "resamples=None, seed=0, target_deterministic=False, return_range=None, "
    "horizon=None, minimize=False, target_always=None, max_memory=None, scheduler=None",
    "read_log": "source, *, episode=None, one_step=False, step=None, state=None, obs=None, "
    "action=None, action_type=None, reward=None, target_prob=None, target_logp=None, "
    "behavior_prob=None, behavior_logp=None, q=None, v=None, target_action=None, "
    "target_probs=None, behavior_probs=None, done=None, truncated=None, outcome=None, "
    "cluster=None, censored=None, blank_rewards=None, by=None, metric=None, "
    "encoding=None, weight=None, count=None, stage=None, lazy=False",
    "compare": "log, targets=None, behavior=None, *, target_always=None, max_memory=None, "
    "scheduler=None, **settings",
    "fit_behavior": "log, *, fit=None, history=0, seed=0",
    "load_policy": "source, *, stats=None, epsilon=None, trust=False",
    "Episodes": "*, offsets, actions, rewards, states=None, observations=None, target_logp=None, "
    "behavior_logp=None, q=None, v=None, state_labels=None, action_labels=None, origin=None",
    "BehaviorModule": "head='auto', hidden_layers=None, hidden_units=64, history=0, "
    "learning_rate=None, averaging=50, l2=0.02, state_deviation=False, body=None",
    "EpisodesDataModule": "env=None, *, log=None, columns=None, target=None, behavior=None, "
    "target_stats=None, behavior_stats=None, target_epsilon=None, behavior_epsilon=None, "
    "trust=False, horizon=None, noise=None, gamma=1.0, episodes=400, validation_episodes=80, "
    "truth_episodes=None, batch_size=1024, seed=0, workers=None, target_deterministic=False",
    "RISCallback": "every=25",
}
METHODS = {
    "Episodes.returns": "self, gamma=1.0",
    "Episodes.select": "self, chosen",
    "BehaviorModule.forward": "self, observations, states=None",
    "BehaviorModule.as_policy": "self",
    "BehaviorModule.load_from_checkpoint": "cls, checkpoint_path, map_location=None, "
    "hparams_file=None, strict=None, weights_only=None, **kwargs",
    "EpisodesDataModule.load_from_checkpoint": "cls, checkpoint_path, map_location=None, "
    "hparams_file=None, weights_only=None, **kwargs",
    "RISCallback.stops": "self",
}
POLICIES = "target target_stats target_epsilon behavior behavior_stats behavior_epsilon"
FLAGS = {
    "evaluate": f"fit history gamma q_fit resamples seed json out horizon one_step action_type "
    f"trust target_always by metric stage max_memory scheduler {COLUMNS} {POLICIES}",
    "collect": f"env episodes seed out horizon noise workers trust {POLICIES}",
    "policies": "env updates episodes horizon seed out workers",
    "reproduce": "sizes trials seed out scheduler noise workers",
    "sweep": "env grid hidden_layers trials seed out scheduler workers",
}
FLAGS["compare"] = FLAGS["evaluate"]
CHOICES = {
    ("evaluate", "fit"): "counts linear mlp anchored",
    ("evaluate", "q_fit"): "counts mlp dynamics none",
    ("reproduce", "name"): "gridworld gridworld-on-policy singlepath lds bandit all",
    ("policies", "env"): "hopper halfcheetah",
}
CONFIG = {
    "": f"seed_everything trainer model data ris env log gamma out ckpt_path horizon noise workers "
    f"rollouts optimizer lr_scheduler trust q_fit one_step action_type {COLUMNS} {POLICIES}",
    "model": "head hidden_layers hidden_units history learning_rate averaging l2 "
    "state_deviation body",
    "data": "episodes validation_episodes truth_episodes batch_size",
    "ris": "every",
}


def test_the_public_names():
    assert sorted(ris_lightning.__all__) == sorted([*SIGNATURES, "Report", "Comparison"])


@pytest.mark.parametrize(("name", "expected"), (SIGNATURES | METHODS).items())
def test_signatures(name, expected):
    signature = inspect.signature(attrgetter(name)(ris_lightning))
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    assert str(inspect.Signature(bare)) == f"({expected})"


def test_the_training_classes_are_lightnings():
    assert issubclass(ris_lightning.BehaviorModule, LightningModule)
    assert issubclass(ris_lightning.EpisodesDataModule, LightningDataModule)
    assert issubclass(ris_lightning.RISCallback, Callback)
    assert isinstance(ris_lightning.BehaviorModule.action_labels, property)


def test_attributes():
    log = random_log([2] * 20)
    report = ris_lightning.evaluate(log)

    def public(thing):
        return {name for name in dir(thing) if not name.startswith("_")}

    arrays = {field.name for field in dataclasses.fields(log)}
    assert public(log) - arrays == {"discrete", "lengths", "returns", "select", "steps", "times"}
    assert public(report) == {
        "episodes", "steps", "logged_return", "recommended", "verdict", "warnings", "estimates",
        "diagnostics", "verdicts", "method", "to_dict", "to_json", "checks", "model", "lift",
        "decision", "episodes_needed", "sensitivity", "returns", "to_frame", "to_html",
        "relative_lift", "actions", "segments", "metrics",
    }  # fmt: skip
    assert public(report.recommended) == {"weights", "estimator", "value", "low", "high"}
    assert public(ris_lightning.compare(log, {"own": None})) == {
        "targets", "ranking", "could_be_best", "differences", "failed", "to_dict", "to_json",
        "to_frame", "to_html", "best",
    }  # fmt: skip
    assert public(report.estimates["ris"]["is"]) == {"value", "low", "high"}
    assert public(report.diagnostics["ris"]) == {
        "ess", "pareto_k", "log_mean_weight", "mean_step_ratio",
    }  # fmt: skip
    assert {"trace", "stops"} <= public(ris_lightning.RISCallback())
    assert public(report.lift) == {"value", "low", "high"}
    (difference,) = ris_lightning.compare(log, {"one": None, "two": None}).differences
    assert public(difference) == {"first", "second", "value", "low", "high"}


def test_the_columns_of_frames():
    comparison = ris_lightning.compare(random_log([2] * 20), {"own": None})
    assert comparison.to_frame().columns == [
        "target", "value", "low", "high", "lift", "lift_low", "lift_high", "decision", "verdict",
        "could_be_best",
    ]  # fmt: skip
    columns = comparison.targets["own"].to_frame().columns
    assert columns == ["weights", "estimator", "value", "low", "high", "recommended"]


def test_the_commands(ris):
    listed = re.findall(r"^  (\w+)", ris("--help").succeeded().out, re.MULTILINE)
    assert set(listed) == {*FLAGS, "train"}
    assert re.fullmatch(r"\d+\.\d+\S*\n", ris("--version").succeeded().out)


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    usage = importlib.import_module(f"ris_lightning.cli.{command}").parser().format_help()
    found = set(re.findall(r"^  --([\w-]+)", usage, re.MULTILINE))
    assert found == set(FLAGS[command].replace("_", "-").split())


def test_the_flags_of_train(ris):
    usage = ris("train", "--help").succeeded().out
    found = set(re.findall(r"^  (?:-c \w+, )?--([\w-]+)[\s,[]", usage, re.MULTILINE))
    hyphenated = f"one_step action_type q_fit {COLUMNS} {POLICIES}".replace("_", "-")
    own = "config print_config seed_everything ckpt_path env log gamma out horizon noise workers"
    assert found >= {"trust", *hyphenated.split(), *own.split()}


@pytest.mark.parametrize(("command", "name"), CHOICES)
def test_choices(command, name):
    parser = importlib.import_module(f"ris_lightning.cli.{command}").parser()
    (choices,) = (action.choices for action in parser._actions if action.dest == name)
    assert set(choices) == set(CHOICES[command, name].split())


def test_presets():
    robots = {"hopper", "halfcheetah", "hopper_paper", "halfcheetah_paper"}
    assert set(PRESETS) == {*robots, "gridworld", "singlepath", "lds"}


@pytest.mark.parametrize("name", ["Gridworld", "SinglePath", "LDS"])
def test_registered_environments(name):
    env = gymnasium.make(f"ris_lightning.gym:ris_lightning/{name}-v0")
    assert env.reset(seed=0)[0] in env.observation_space


def test_config_keys(ris):
    config = yaml.safe_load(ris("train", "--env", "lds", "--print_config").succeeded().out)
    for section, keys in CONFIG.items():
        assert set(config[section] if section else config) == set(keys.split())


@pytest.mark.parametrize(
    ("script", "command"), [("train_policies", "policies"), ("reproduce",) * 2, ("sweep",) * 2]
)
def test_each_script_is_its_command(script, command):
    program = [sys.executable, ROOT / f"scripts/{script}.py", "--help"]
    assert subprocess.check_output(program, text=True).startswith(f"usage: ris {command} ")


@pytest.mark.slow
def test_the_wheel_carries_all_that_it_needs_outside_the_checkout():
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", Path.cwd()]
    subprocess.run(build, cwd=ROOT, check=True)
    with zipfile.ZipFile(next(Path().glob("*.whl"))) as wheel:
        wheel.extractall()
    assert Path("ris_lightning/py.typed").exists()
    assert Path("ris_lightning/reporting/templates/report.html").exists()
    program = (
        "from ris_lightning.envs.tasks import bundled, make_task; "
        "print(make_task('hopper').truth().episodes, bundled('configs') / 'hopper.yaml')"
    )
    episodes, config = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert episodes == "10000"
    assert Path(config).is_file() and Path(config).is_relative_to(Path.cwd())
