"""Policies from real Stable-Baselines3 models."""

import base64
import json
import pickle
import zipfile
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from ris_lightning import compare, evaluate, load_policy, read_log
from ris_lightning.envs.tasks import make_task
from ris_lightning.policies.acting import actor_of
from ris_lightning.policies.situations import Moment
from ris_lightning.policies.storage import fingerprint, save_policy
from support import values

SMALL = {
    PPO: {"n_steps": 64, "batch_size": 32, "n_epochs": 3},
    A2C: {},
    SAC: {"learning_starts": 50, "batch_size": 16, "buffer_size": 100},
    DQN: {"learning_starts": 20, "buffer_size": 100},
    TD3: {"buffer_size": 100},
}


def trained(algorithm, env, path="model.zip", seed=0, **options):
    model = algorithm("MlpPolicy", env, seed=seed, device="cpu", **SMALL[algorithm], **options)
    model.learn(64).save(path)
    return model


def normalised(env_id):
    return VecNormalize(DummyVecEnv([lambda: gymnasium.make(env_id)]), clip_obs=1.5)


def own_episodes(env_id, policy):
    return make_task(env_id, policy, policy, horizon=30).collect(4, seed=0)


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


def test_collect_then_evaluate_on_cartpole(ris):
    trained(PPO, "CartPole-v1", "old.zip")
    trained(A2C, "CartPole-v1", "new.zip", seed=1)
    policies = "--behavior", "old.zip", "--target", "new.zip"
    ris("collect", "--env", "CartPole-v1", *policies, "--episodes", 300, "--workers", 1).succeeded()
    by_columns = ris("evaluate", "CartPole-v1.csv", "--resamples", 0, "--json").json()
    report = ris("evaluate", "CartPole-v1.csv", *policies, "--resamples", 40, "--json").json()
    assert values(report, "ois")["is"] == pytest.approx(values(by_columns, "ois")["is"])
    assert (report["method"]["fit"], report["recommended"]["estimator"]) == ("anchored", "wdr")
    task = make_task("CartPole-v1", load_policy("old.zip"), load_policy("new.zip"))
    truth = task.truth(episodes=2000).value
    assert report["recommended"]["value"] == pytest.approx(truth, rel=0.08)
    assert read_log("CartPole-v1.csv").observations.shape[1] == 4


def test_a_policy_for_another_environment_is_refused(ris):
    trained(PPO, "CartPole-v1")
    ris("collect", "--env", "hopper", "--target", "model.zip").refused("target policy maps 4")


@pytest.mark.parametrize(("algorithm", "env_id"), [(SAC, "Pendulum-v1"), (DQN, "CartPole-v1")])
def test_our_file_holds_the_whole_policy(algorithm, env_id):
    trained(algorithm, env_id, policy_kwargs={"net_arch": [4]})
    policy = load_policy("model.zip", epsilon=0.1 if algorithm is DQN else None)
    save_policy(policy, Path("policy.safetensors"), {})
    log = own_episodes(env_id, policy)
    assert np.array_equal(load_policy("policy.safetensors").log_prob(log), log.target_logp)


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_live_agent_is_valued_as_it_samples_or_as_it_is_deployed(ris, algorithm):
    model = trained(algorithm, "CartPole-v1")
    policy = load_policy(model, epsilon=0.5 if algorithm is DQN else None)
    log = own_episodes("CartPole-v1", policy)
    quick = {"q_fit": "none", "resamples": 0}
    assert "valued as it samples" in str(evaluate(log, policy, **quick))
    deployed = evaluate(log, model, target_deterministic=True, **quick)
    by_rule = evaluate(log, lambda seen: model.predict(seen, deterministic=True)[0], **quick)
    assert deployed.diagnostics["ois"].mean_step_ratio == by_rule.diagnostics["ois"].mean_step_ratio
    assert "valued as a deterministic policy" in str(deployed)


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


def test_in_a_model_an_agent_stays_within_the_limits_or_the_logged_actions():
    trained(SAC, "Pendulum-v1", "sac.zip", policy_kwargs={"net_arch": [4]})
    trained(A2C, "Pendulum-v1", policy_kwargs={"log_std_init": 1})
    wide = load_policy("model.zip")
    for behavior in (load_policy("sac.zip"), wide):
        log = own_episodes("Pendulum-v1", behavior)
        actor = actor_of(wide, log, wide.score(log))
        moment = Moment(log.observations[:2], None, 1, np.arange(2))
        furthest = actor.act(moment, np.array([[-99.0], [99.0]]))[:, 0]
        assert furthest.tolist() == [min(-2, log.actions.min()), max(2, log.actions.max())]


def test_a_squashed_target_gives_density_0_to_unclipped_draws():
    trained(SAC, "Pendulum-v1", "sac.zip", policy_kwargs={"net_arch": [4]})
    trained(A2C, "Pendulum-v1", policy_kwargs={"log_std_init": 1})
    sac, log = load_policy("sac.zip"), own_episodes("Pendulum-v1", load_policy("model.zip"))
    beyond = np.abs(log.actions[:, 0]) > 2
    assert beyond.any() and np.array_equal(np.isneginf(sac.log_prob(log)), beyond)
    assert actor_of(sac, log, sac.score(log)) is not None
    assert evaluate(log, sac, q_fit="none", resamples=0).verdict == "unreliable"
    with pytest.raises(ValueError, match="did not make this log"):
        evaluate(log, sac, sac)


def test_each_agent_of_a_comparison_has_its_own_statistics_and_epsilon(ris):
    env = normalised("CartPole-v1")
    trained(A2C, env, "a2c.zip")
    env.save("a2c.pkl")
    trained(DQN, "CartPole-v1", "dqn.zip")
    collect = "collect --env CartPole-v1 --episodes 30 --workers 1 --out log.csv --behavior dqn.zip"
    ris(*collect.split(), "--behavior-epsilon", 1).succeeded()
    log = read_log("log.csv")
    assert log.target_logp is None and log.behavior_logp is not None

    def ratios(more):
        command = "compare log.csv --q-fit none --resamples 0 --json --trust --target a2c.zip "
        command += f"--target-stats a2c.pkl --target dqn.zip --target-stats none {more}"
        targets = ris(*command.split()).json()["targets"]
        return {
            name: each["diagnostics"]["ois"]["mean_step_ratio"] for name, each in targets.items()
        }

    def ratio(*source, **options):
        return pytest.approx(2 * np.exp(load_policy(*source, **options).log_prob(log)).mean())

    a2c = partial(ratio, "a2c.zip", stats="a2c.pkl", trust=True)
    assert ratios("--target-epsilon 0") == {"a2c": a2c(), "dqn": ratio("dqn.zip", epsilon=0)}
    assert ratios("--target-epsilon none --target-epsilon 1") == {"a2c": a2c(), "dqn": 1}
    twice = "--target dqn.zip --target-stats none"
    assert ratios(f"{twice} --target-epsilon 0 --target-epsilon 1 --target-epsilon 0.5") == {
        "a2c": a2c(epsilon=0),
        "dqn (epsilon 1)": 1,
        "dqn (epsilon 0.5)": ratio("dqn.zip", epsilon=0.5),
    }


def test_a_comparison_says_which_agents_are_valued_as_they_sample():
    model = trained(A2C, "CartPole-v1")
    targets = {"loose": load_policy(model), "sure": load_policy(model, epsilon=0)}
    log = own_episodes("CartPole-v1", targets["loose"])
    assert "For loose: The target is" in str(compare(log, targets, q_fit="none", resamples=0))


def test_a_deterministic_agent_makes_a_log_without_densities(ris):
    trained(TD3, "Pendulum-v1", policy_kwargs={"net_arch": [4]})
    command = "collect --env Pendulum-v1 --episodes 3 --workers 1 --behavior model.zip"
    ris(*command.split()).succeeded()
    assert read_log("Pendulum-v1.csv").behavior_logp is None
