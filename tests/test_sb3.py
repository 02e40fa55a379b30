"""A Stable-Baselines3 model is read as the policy that it is, or else refused."""

import base64
import json
import pickle
import zipfile
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3

from ris_lightning import load_policy
from ris_lightning.policies.storage import fingerprint, save_policy
from sb3_agents import normalised, own_episodes, trained


def their_log_prob(model, observations, actions):
    with torch.no_grad():
        found = model.policy.evaluate_actions(torch.tensor(observations), torch.tensor(actions))
    return found[1].numpy()


@pytest.mark.parametrize(
    ("algorithm", "env_id", "settings"),
    [
        (PPO, "CartPole-v1", {}),
        (PPO, "Pendulum-v1", {"activation_fn": torch.nn.ReLU, "net_arch": [8] * 7}),
        (PPO, "Pendulum-v1", {"net_arch": []}),
        (PPO, "FrozenLake-v1", {"activation_fn": torch.nn.LeakyReLU}),
        (A2C, "CartPole-v1", {"activation_fn": torch.nn.ELU, "net_arch": {"pi": [5], "vf": [9]}}),
        (A2C, "Pendulum-v1", {}),
    ],
)
def test_log_probabilities_match_the_models_own(algorithm, env_id, settings):
    model = trained(algorithm, env_id, policy_kwargs=settings)
    log = own_episodes(env_id, load_policy("model.zip"))
    seen = log.states if log.observations is None else log.observations
    assert log.target_logp == pytest.approx(their_log_prob(model, seen, log.actions), abs=1e-5)


def test_vecnormalize_statistics_are_demanded_and_need_trust():
    env = normalised("Pendulum-v1")
    model = trained(PPO, env)
    env.save("stats.pkl")
    with pytest.raises(ValueError, match="trained under VecNormalize"):
        load_policy("model.zip")
    with pytest.raises(ValueError, match="--trust"):
        load_policy("model.zip", stats="stats.pkl")
    log = own_episodes("Pendulum-v1", load_policy("model.zip", stats="stats.pkl", trust=True))
    expected = their_log_prob(model, env.normalize_obs(log.observations), log.actions)
    assert log.target_logp == pytest.approx(expected, abs=1e-5)


def test_sac_is_squashed_and_rescaled():
    model = trained(SAC, "Pendulum-v1", policy_kwargs={"net_arch": [16, 16]})
    log = own_episodes("Pendulum-v1", load_policy("model.zip"))
    with torch.no_grad():
        mean, log_std, _ = model.actor.get_action_dist_params(torch.tensor(log.observations))
        squashed = model.actor.action_dist.proba_distribution(mean, log_std)
        expected = squashed.log_prob(torch.tensor(log.actions / 2)).numpy() - np.log(2)
    assert 1 < np.abs(log.actions).max() <= 2
    assert log.target_logp == pytest.approx(expected, abs=1e-3)


def test_dqn_needs_an_epsilon_and_is_greedy_in_the_models_own_action():
    model = trained(DQN, "CartPole-v1")
    with pytest.raises(ValueError, match="--target-epsilon"):
        load_policy("model.zip")
    log = own_episodes("CartPole-v1", load_policy("model.zip", epsilon=0.4))
    greedy = model.predict(log.observations, deterministic=True)[0]
    assert np.exp(log.target_logp) == pytest.approx(np.where(log.actions == greedy, 0.8, 0.2))


def test_a_dqn_zip_cannot_prove_that_it_needs_no_statistics_and_says_so(capsys):
    assert trained(DQN, "CartPole-v1")._last_original_obs is not None
    load_policy("model.zip", epsilon=0.1)
    assert "does not say if VecNormalize was used" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("algorithm", "options", "name"),
    [
        (PPO, {"use_sde": True}, "gSDE"),
        (PPO, {"policy_kwargs": {"activation_fn": torch.nn.GELU}}, "GELU"),
    ],
)
def test_what_cannot_be_scored_is_refused_by_name(algorithm, options, name):
    trained(algorithm, "Pendulum-v1", **options)
    with pytest.raises(ValueError, match=name):
        load_policy("model.zip")


def test_a_td3_agent_is_a_deterministic_policy():
    model = trained(TD3, "Pendulum-v1", policy_kwargs={"net_arch": [4]})
    seen = np.random.default_rng(0).normal(size=(5, 3))
    found = load_policy("model.zip").act(seen, np.ones((5, 1)))
    assert found == pytest.approx(model.predict(seen, deterministic=True)[0], abs=1e-5)


class LeavesAMark:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_reading_a_zip_runs_no_pickle_and_leaves_the_generators_alone():
    trained(PPO, "CartPole-v1")
    with zipfile.ZipFile("model.zip") as source, zipfile.ZipFile("marked.zip", "w") as copy:
        data = json.loads(source.read("data"))
        for entry in data.values():
            if isinstance(entry, dict) and ":serialized:" in entry:
                entry[":serialized:"] = base64.b64encode(pickle.dumps(LeavesAMark())).decode()
        copy.writestr("data", json.dumps(data))
        copy.writestr("policy.pth", source.read("policy.pth"))
    state = torch.get_rng_state()
    assert fingerprint(load_policy("marked.zip")) == fingerprint(load_policy("model.zip"))
    assert not Path("unpickled").exists()
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(("algorithm", "env_id"), [(SAC, "Pendulum-v1"), (DQN, "CartPole-v1")])
def test_our_file_holds_the_whole_policy(algorithm, env_id):
    trained(algorithm, env_id, policy_kwargs={"net_arch": [4]})
    policy = load_policy("model.zip", epsilon=0.1 if algorithm is DQN else None)
    save_policy(policy, Path("policy.safetensors"), {})
    log = own_episodes(env_id, policy)
    assert np.array_equal(load_policy("policy.safetensors").log_prob(log), log.target_logp)


def rewritten(change):
    with zipfile.ZipFile("model.zip") as source, zipfile.ZipFile("changed.zip", "w") as copy:
        data = json.loads(source.read("data"))
        change(data)
        copy.writestr("data", json.dumps(data))
        copy.writestr("policy.pth", source.read("policy.pth"))
    return "changed.zip"


def test_files_from_the_time_of_gym_open_without_it():
    env = normalised("Pendulum-v1")
    trained(PPO, env)
    env.save("stats.pkl")
    Path("old.pkl").write_bytes(pickle.dumps(env, 3).replace(b"cgymnasium.", b"cgym."))

    def as_gym_wrote_it(data):
        for space in (data["observation_space"], data["action_space"]):
            space["shape"] = space.pop("_shape")

    old = load_policy(rewritten(as_gym_wrote_it), stats="old.pkl", trust=True)
    assert fingerprint(old) == fingerprint(load_policy("model.zip", stats="stats.pkl", trust=True))


def test_an_agent_that_was_loaded_and_saved_again_opens():
    trained(DQN, "CartPole-v1")
    DQN.load("model.zip", env=gymnasium.make("CartPole-v1")).save("again.zip")
    first, again = (load_policy(name, epsilon=0.1) for name in ("model.zip", "again.zip"))
    assert fingerprint(first) == fingerprint(again)


def test_an_extractor_that_only_sounds_like_the_stock_one_is_refused():
    trained(A2C, "CartPole-v1")
    own = {"features_extractor_class": "<class '__main__.ScaledFlattenExtractor'>"}
    with pytest.raises(ValueError, match="ScaledFlattenExtractor"):
        load_policy(rewritten(lambda data: data["policy_kwargs"].update(own)))


@pytest.mark.parametrize("data", ["[]", '{"policy_class": 1}'])
def test_a_zip_with_other_contents_is_called_damaged(data):
    with zipfile.ZipFile("other.zip", "w") as archive:
        archive.writestr("data", data)
    with pytest.raises(ValueError, match=r"other\.zip is damaged"):
        load_policy("other.zip")


def test_sacs_bounds_are_exact():
    bound = np.float32([1.23456789e-4])
    env = gymnasium.wrappers.RescaleAction(gymnasium.make("Pendulum-v1"), -bound, 1000 * bound)
    trained(SAC, env, policy_kwargs={"net_arch": [4]})
    space = env.action_space
    assert np.array_equal(load_policy("model.zip").squash, [space.low, space.high])


def test_integer_observations_are_not_taken_for_rescaled_ones():
    space = gymnasium.spaces.Box(5, 30, (4,), np.int32)
    env = gymnasium.wrappers.TransformObservation(
        gymnasium.make("CartPole-v1"), lambda seen: (seen + 15).astype(np.int32), space
    )
    trained(DQN, env)
    assert load_policy("model.zip", epsilon=0.1).network.input_size == 4


def as_if_from(module, tensors, path="contrib.zip", class_name=b"", **settings):
    """The spaces of model.zip, with the weights of an algorithm from sb3-contrib."""
    with zipfile.ZipFile("model.zip") as source, zipfile.ZipFile(path, "w") as copy:
        data = json.loads(source.read("data"))
        serialized = base64.b64encode(class_name).decode()
        data["policy_class"] = {"__module__": module, ":serialized:": serialized}
        data["policy_kwargs"] = settings
        copy.writestr("data", json.dumps(data))
        with copy.open("policy.pth", "w") as file:
            torch.save(tensors, file)
    return path


def test_tqc_acts_as_sac_does():
    model = trained(SAC, "Pendulum-v1", policy_kwargs={"net_arch": [4]})
    tqc = load_policy(as_if_from("sb3_contrib.tqc.policies", model.policy.state_dict()))
    assert fingerprint(tqc) == fingerprint(load_policy("model.zip"))


def test_qr_dqn_is_greedy_in_the_mean_of_its_quantiles():
    trained(A2C, "CartPole-v1")
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.ReLU(), torch.nn.Linear(8, 5 * 2))
    tensors = net.state_dict(prefix="quantile_net.quantile_net.")
    path = as_if_from("sb3_contrib.qrdqn.policies", tensors)
    with pytest.raises(ValueError, match="QR-DQN model"):
        load_policy(path)
    seen = torch.randn(20, 4)
    expected = net(seen).view(-1, 5, 2).mean(dim=1).detach().numpy()
    assert load_policy(path, epsilon=0).network(seen.numpy()) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("kind", "action"), [(b"ARSLinearPolicy", 1), (b"ARSPolicy", 1.52319)])
def test_only_the_ars_policy_that_is_not_linear_is_squashed(kind, action):
    trained(A2C, "Pendulum-v1")
    tensors = {"action_net.0.weight": torch.ones(1, 3)}
    policy = load_policy(as_if_from("sb3_contrib.ars.policies", tensors, class_name=kind))
    assert policy.act(np.eye(3), np.ones((3, 1))) == pytest.approx(action, abs=1e-5)


@pytest.mark.parametrize(
    ("algorithm", "env_id", "use_sde", "settings"),
    [
        (A2C, "CartPole-v1", False, {}),
        (A2C, "Pendulum-v1", False, {}),
        (A2C, "Pendulum-v1", True, {}),
        (A2C, "Pendulum-v1", True, {"squash_output": True}),
        (SAC, "Pendulum-v1", False, {}),
        (SAC, "Pendulum-v1", True, {"clip_mean": 0.01}),
        (SAC, "Pendulum-v1", True, {"clip_mean": 0}),
    ],
)
def test_an_epsilon_of_0_gives_any_agents_deterministic_form(algorithm, env_id, use_sde, settings):
    settings = {"net_arch": [4], **settings}
    model = trained(algorithm, env_id, use_sde=use_sde, policy_kwargs=settings)
    save_policy(load_policy("model.zip", epsilon=0), Path("sure.safetensors"), {})
    policy, rng = load_policy("sure.safetensors"), np.random.default_rng(0)
    seen = rng.normal(size=(20, policy.network.input_size))
    expected = model.predict(seen, deterministic=True)[0]
    assert policy.act(seen, policy.noise(rng, 20)) == pytest.approx(expected, abs=1e-5)
    with pytest.raises(ValueError, match="applies only to DQN"):
        load_policy("model.zip", epsilon=0.1)
