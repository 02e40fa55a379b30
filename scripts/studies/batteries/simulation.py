"""Episodes of a policy in a world."""

import numpy as np

from ris_lightning.arrays import Array
from studies.batteries.worlds import World, phase

CLUSTERS = 300
REWARD_NOISE = 0.5


def pick(probabilities: Array, uniform: Array) -> Array:
    """One index for each row of probabilities."""
    return (uniform[:, None] >= probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)


def simulate(
    world: World, policy: Array, episodes: int, rng: np.random.Generator
) -> dict[str, Array]:
    """Columns with one row a step, sorted by episode."""
    clusters = rng.integers(CLUSTERS, size=episodes)
    effects = rng.normal(0, world.cluster_effect, CLUSTERS)
    episode = np.arange(episodes)
    state = rng.choice(world.states, episodes, p=world.start)
    last_action = np.full(episodes, world.actions)
    steps: list[dict[str, Array]] = []
    while count := len(episode):
        step = len(steps)
        cluster = clusters[episode]
        uniform = rng.random(CLUSTERS)[cluster] if world.cluster_actions else rng.random(count)
        action = pick(policy[phase(step), last_action, state], uniform)
        done = rng.random(count) < world.endings[state, action]
        truncated = ~done & (step + 1 == world.limit)
        cut = rng.random(count) < world.cuts[phase(step), state, action]
        reward = rng.normal(world.rewards[state, action] + effects[cluster], REWARD_NOISE)
        reward += done * world.ending_reward
        if world.outcome:
            reward *= done | truncated
        unseen = np.zeros(count, dtype=bool)
        if world.unseen is not None:
            unseen = rng.random(count) < world.unseen[state, action]
        censored = unseen & world.leaves_unseen
        done &= ~censored
        truncated &= ~censored
        steps.append(
            {
                "episode": episode,
                "step": np.full(count, step),
                "cluster": cluster,
                "state": state,
                "last_action": last_action,
                "action": action,
                "reward": reward,
                "done": done,
                "truncated": truncated,
                "unseen": unseen,
            }
        )
        stays = ~(done | truncated | cut | censored)
        state = pick(world.moves[state, action], rng.random(count))[stays]
        last_action = action[stays]
        episode = episode[stays]
    columns = {name: np.concatenate([step[name] for step in steps]) for name in steps[0]}
    order = np.argsort(columns["episode"], kind="stable")
    return {name: values[order] for name, values in columns.items()}
