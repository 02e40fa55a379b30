"""No loader imports what a file names, unless the user trusts the file.

Each file names `marker`, a module that only records that it was imported.
"""

import functools
import io
import shutil
import sys
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler
from importlib import import_module
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.io import AsyncCheckpointIO
from torch import nn

from ris_lightning import BehaviorModule, EpisodesDataModule, load_policy
from support import ROOT

MARKER = """
from torch import nn

open({record!r}, "w").close()

class Body(nn.Tanh):
    pass

class Note:
    pass
"""
BODY = {"class_path": "marker.Body"}
INSTANTIATOR = {"_instantiator": "lightning.pytorch.cli.instantiate_module"}
LAST = "run/checkpoints/last.ckpt"
RESUME = "--ckpt_path", LAST, "--trainer.max_steps", 26
SMALL_RUN = "--env", "lds", "--horizon", 3, "--data.episodes", 12, "--data.truth_episodes", 10


class Marker:
    def __init__(self, folder):
        self.record = folder / "imported"
        for name in ("marker", "e1"):  # the second looks like part of a number
            (folder / f"{name}.py").write_text(MARKER.format(record=str(self.record)))

    @property
    def imported(self):
        return self.record.exists()

    def forget(self):
        self.record.unlink(missing_ok=True)
        for name in ("marker", "e1"):
            sys.modules.pop(name, None)

    def pickle_into(self, path):
        edit(path, note=import_module("marker").Note())
        self.forget()


@pytest.fixture(autouse=True)
def marker(_scratch_folder, monkeypatch):
    shutil.copytree(ROOT / "tests/released/2/run", "run")
    marker = Marker(Path.cwd())
    monkeypatch.syspath_prepend(Path.cwd())
    yield marker
    marker.forget()


@pytest.fixture
def url(monkeypatch):
    """Of last.ckpt, on a server of the test's own."""
    monkeypatch.setenv("TORCH_HOME", str(Path("downloads").absolute()))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(SimpleHTTPRequestHandler, directory=Path.cwd())
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/{LAST}"
        server.shutdown()


def edit(path, **entries):
    torch.save(torch.load(path, weights_only=True) | entries, path)


def saved_settings():
    settings = torch.load(LAST, weights_only=True)["hyper_parameters"]
    assert settings.items() >= INSTANTIATOR.items()
    return settings


def name_a_body():
    edit(LAST, hyper_parameters=saved_settings() | {"body": BODY})


def episodes():
    return EpisodesDataModule(
        "lds", horizon=3, episodes=12, validation_episodes=4, truth_episodes=10, workers=1
    )


def own_trainer(steps=26, **settings):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(max_steps=steps, enable_checkpointing=False, **quiet, **settings)


def resume(checkpoint, plugins=None, **arguments):
    module = BehaviorModule("residual", hidden_layers=1, hidden_units=3, state_deviation=True)
    trainer = own_trainer(plugins=plugins)
    trainer.fit(module, episodes(), ckpt_path=checkpoint, **arguments)
    return trainer


@pytest.mark.parametrize("weights_only", [None, True])
@pytest.mark.parametrize(
    "settings",
    [
        {"body": BODY},
        {"body": "marker.Body"},
        {"body": BODY, "_class_path": "ris_lightning.BehaviorModule"},
        {"_class_path": "marker.Body"},
        {"head": BODY},
    ],
    ids=str,
)
def test_settings_that_name_a_class_are_refused(marker, settings, weights_only):
    edit(LAST, hyper_parameters=saved_settings() | settings)
    with pytest.raises(ValueError, match=r"last\.ckpt.*marker\.Body"):
        BehaviorModule.load_from_checkpoint(LAST, weights_only=weights_only)
    assert not marker.imported


@pytest.mark.parametrize(
    "entries",
    [
        {"hparams": {"body": BODY}},
        {"module_arguments": {"body": "marker.Body"}},
        {"hyper_parameters": {"_instantiator": "marker.Body"}},
        {"hparams_type": torch.Size},
    ],
    ids=str,
)
def test_other_ways_to_build_the_module_are_ignored(marker, entries):
    edit(LAST, **entries)
    assert BehaviorModule.load_from_checkpoint(LAST).head.shape.hidden == (3,)
    assert not marker.imported


def test_settings_cannot_be_passed_off_as_the_body(marker):
    edit(LAST, hyper_parameters=BODY, hparams_name="body", hparams=INSTANTIATOR)
    with pytest.raises(ValueError, match=r"`body`.*weights_only=False"):
        BehaviorModule.load_from_checkpoint(LAST)
    assert not marker.imported


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("settings.yaml", yaml.safe_dump(INSTANTIATOR | {"body": BODY})),
        ("settings.yaml", "body: !!python/name:marker.Body"),
        ("settings.csv", "key,value\n_instantiator,{_instantiator}\nbody,marker.Body"),
    ],
    ids=["yaml", "tag", "csv"],
)
def test_a_file_of_settings_is_vetted_too(marker, name, text):
    Path(name).write_text(text.replace("{_instantiator}", INSTANTIATOR["_instantiator"]))
    with pytest.raises(ValueError, match=rf"{name}.*marker\.Body"):
        BehaviorModule.load_from_checkpoint(LAST, hparams_file=name)
    assert not marker.imported


def test_lightnings_own_arguments_still_work():
    Path("settings.yaml").write_text("l2: 0.5\naveraging: 7")
    file = io.BytesIO(Path(LAST).read_bytes())
    module = BehaviorModule.load_from_checkpoint(file, "cpu", "settings.yaml", True, averaging=3)
    assert (module.hparams["l2"], module.hparams["averaging"]) == (0.5, 3)
    with pytest.raises(TypeError, match="cannot be called on an instance"):
        module.load_from_checkpoint(LAST)
    with pytest.raises(FileNotFoundError):
        BehaviorModule.load_from_checkpoint("absent.ckpt")
    edit(LAST, state_dict=module.state_dict() | {"spare": torch.zeros(1)})
    with pytest.warns(UserWarning, match="spare"):
        BehaviorModule.load_from_checkpoint(LAST, strict=False)


def test_a_body_given_in_code_replaces_the_one_that_is_named(marker):
    trained = BehaviorModule(body=nn.Tanh())
    trainer = own_trainer(2)
    trainer.fit(trained, episodes())
    trainer.save_checkpoint("own.ckpt")
    edit("own.ckpt", hyper_parameters=INSTANTIATOR | {"body": BODY})
    seen = torch.ones(8)
    opened = BehaviorModule.load_from_checkpoint("own.ckpt", body=nn.Tanh())
    assert torch.equal(opened(seen).mean, trained(seen).mean)
    assert not marker.imported

    trusted = BehaviorModule.load_from_checkpoint("own.ckpt", weights_only=False)
    assert torch.equal(trusted(seen).mean, trained(seen).mean)
    assert marker.imported


@pytest.mark.parametrize("load", [BehaviorModule.load_from_checkpoint, resume])
@pytest.mark.parametrize("place", ["path", "url", "path, with torch's guard off"])
def test_a_pickled_object_needs_trust(marker, request, monkeypatch, load, place):
    marker.pickle_into(LAST)
    source = request.getfixturevalue("url") if place == "url" else LAST
    if "guard" in place:
        monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")
    with pytest.raises(ValueError, match="more than tensors and plain values"):
        load(source)
    assert not marker.imported
    load(source, weights_only=False)
    assert marker.imported


@pytest.mark.parametrize("size", [0, 1, 100, 5000, -30])
def test_a_checkpoint_that_was_cut_short_is_called_damaged(size):
    Path(LAST).write_bytes(Path(LAST).read_bytes()[:size])
    with pytest.raises(ValueError, match=r"last\.ckpt is damaged"):
        BehaviorModule.load_from_checkpoint(LAST)


def test_a_plain_checkpoint_opens_from_a_url(url):
    assert BehaviorModule.load_from_checkpoint(url).head.shape.hidden == (3,)
    assert resume(url).global_step == 26


def test_a_users_trainer_ignores_the_saved_settings_and_keeps_its_plugin(marker):
    name_a_body()
    plugin = AsyncCheckpointIO()
    trainer = resume(LAST, [plugin])
    trainer.save_checkpoint("more.ckpt")
    plugin.teardown()  # waits for its thread
    assert torch.load("more.ckpt", weights_only=True)["global_step"] == 26
    assert not marker.imported


@pytest.mark.slow
def test_the_commands_ignore_the_saved_settings(ris, marker):
    name_a_body()
    ris("sweep", "--env", "lds", *RESUME).refused("carries on by itself")
    Path("run").rename("http-logs")  # a folder, though Lightning would take it for a URL
    ris("train", "--ckpt_path", "http-logs/checkpoints/last.ckpt", *RESUME[2:]).succeeded()
    assert not marker.imported


def test_the_commands_never_unpickle_an_object(ris, marker):
    marker.pickle_into(LAST)
    ris("train", *RESUME).refused("last.ckpt", "more than tensors and plain values")
    ris("train", *RESUME, "--trust").refused("more than tensors and plain values")
    ris("sweep", "--env", "lds", *RESUME).refused("carries on by itself")
    assert not marker.imported


@pytest.mark.parametrize(
    "text",
    [
        "model: {body: {class_path: marker.Body}}",
        "model: {body: marker.Body}",
        "env: marker:Anything-v0",
        "trainer: {logger: beside}",
        "trainer: {callbacks: [beside]}",
        "trainer: {logger: lightning.pytorch.loggers.Beside}",
        "trainer: {callbacks: !!set {marker.Body}}",
        "trainer: {callbacks: !!pairs [class_path: marker.Body]}",
        "trainer: {logger: e1.e1}",
    ],
)
def test_the_config_beside_a_checkpoint_is_vetted(ris, marker, text):
    Path("run/config.yaml").write_text(text)
    for name in ("beside", "lightning.pytorch.loggers.Beside"):
        Path("run", name).write_text(yaml.safe_dump(BODY))
    for command in ("train", "sweep"):
        for flags in (("--ckpt_path", LAST), ("--config", "run/config.yaml")):
            done = ris(command, "--env", "lds", *flags)
            assert not marker.imported
            done.refused("config.yaml", "--trust")


def test_numbers_in_a_config_need_no_trust(ris):
    Path("rates.yaml").write_text("model: {learning_rate: 1.5e3, l2: '0.5', averaging: 2}")
    done = ris("train", "--env", "lds", "--config", "rates.yaml", "--print_config").succeeded()
    assert yaml.safe_load(done.out)["model"]["learning_rate"] == 1500


@pytest.mark.parametrize("suffix", [".ckpt", ".pt", ".zip", ".safetensors", ".npz"])
def test_a_checkpoint_is_no_policy_under_any_name(marker, suffix):
    name_a_body()
    marker.pickle_into(LAST)
    shutil.copy(LAST, f"policy{suffix}")
    with pytest.raises(ValueError, match=f"policy{suffix}"):
        load_policy(f"policy{suffix}")
    assert not marker.imported


@pytest.mark.slow
def test_a_clone_that_names_its_body_needs_trust_everywhere(ris, marker):
    own = "--model.body", "marker.Body", "--q-fit", "none", "--trainer.max_steps", 1
    ris("train", *SMALL_RUN, *own, "--workers", 1, "--out", "own").succeeded()
    marker.forget()
    clone = "own/behavior.safetensors"
    with pytest.raises(ValueError, match=r"marker\.Body.*trust=True"):
        load_policy(clone)
    with pytest.raises(ValueError, match=r"marker\.Body.*trust=True"):
        EpisodesDataModule("lds", target=clone)
    for command in ("train", "sweep", "collect --out log.csv"):
        ris(*command.split(), "--env", "lds", "--target", clone).refused("marker.Body", "--trust")
    ris("train", "--ckpt_path", "own/checkpoints/last.ckpt").refused("marker.Body", "--trust")
    assert not marker.imported
    load_policy(clone, trust=True)
    assert marker.imported


@pytest.mark.parametrize("settings", [{"env": "marker:Anything-v0"}, {"trust": True}], ids=str)
def test_the_data_module_takes_no_code_or_trust_from_a_checkpoint(marker, settings):
    policies = dict.fromkeys(("target", "behavior"), "run/behavior.safetensors")
    edit(LAST, datamodule_hyper_parameters={"env": "lds", **policies, **settings})
    with pytest.raises(ValueError, match=f"`{next(iter(settings))}`.*weights_only=False"):
        EpisodesDataModule.load_from_checkpoint(LAST)
    assert not marker.imported


def test_the_data_module_opens_plain_settings_but_no_pickled_object(marker, url):
    sizes = {"horizon": 3, "episodes": 12, "validation_episodes": 4, "truth_episodes": 10}
    edit(LAST, datamodule_hyper_parameters={"env": "marker:Anything-v0", **sizes})
    opened = EpisodesDataModule.load_from_checkpoint(LAST, env="lds", workers=1)
    assert len(opened.data.fitted) == 12
    marker.pickle_into(LAST)
    with pytest.raises(ValueError, match="more than tensors and plain values"):
        EpisodesDataModule.load_from_checkpoint(url, env="lds", workers=1)
    assert not marker.imported
