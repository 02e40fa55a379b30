"""Stable-Baselines3 agents in `collect`, `evaluate` and `compare`."""

from functools import partial

import numpy as np
import pytest
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3

from ris_lightning import compare, evaluate, load_policy, read_log
from ris_lightning.envs.tasks import make_task
from ris_lightning.policies.acting import actor_of
from ris_lightning.policies.situations import Moment
from sb3_agents import normalised, own_episodes, trained
from support import values


@pytest.mark.slow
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
