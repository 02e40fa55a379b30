"""What several test files share."""

import json
import sys
import time
from html.parser import HTMLParser
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import strategies as st

from ris_lightning import Episodes
from ris_lightning.episodes import offsets_of
from ris_lightning.estimators.importance import Outcomes, estimate

ROOT = Path(__file__).parent.parent
RIS = [sys.executable, "-m", "ris_lightning"]


class Finished(NamedTuple):
    code: int
    out: str
    err: str

    def succeeded(self):
        assert self.code == 0, self.err
        return self

    def json(self):
        return json.loads(self.succeeded().out, parse_constant=_not_strict)

    def refused(self, *phrases):
        """Exit code 2, and one message that holds every phrase."""
        assert self.code == 2, self.out + self.err
        assert self.out == ""
        assert self.err.count("ris: error:") == 1 and "Traceback" not in self.err
        for phrase in phrases:
            assert phrase in self.err


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.text, self.tags, self.sources = "", [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += "" if self.tags[-1:] == ["style"] else data


def _not_strict(constant):
    raise AssertionError(f"{constant} is not JSON")


def random_log(lengths, seed=0, states=3, actions=2):
    rng, steps = np.random.default_rng(seed), sum(lengths)
    return Episodes(
        offsets=offsets_of(lengths),
        states=rng.integers(states, size=steps),
        actions=rng.integers(actions, size=steps),
        rewards=rng.normal(1, 1, steps),
        target_logp=np.log(rng.uniform(0.3, 0.7, steps)),
        behavior_logp=np.log(rng.uniform(0.3, 0.7, steps)),
        q=rng.normal(size=steps),
        v=rng.normal(size=steps),
    )


def one_step(x, actions, rewards, **columns):
    offsets = np.arange(len(x) + 1)
    return Episodes(offsets=offsets, observations=x, actions=actions, rewards=rewards, **columns)


ragged_logs = st.builds(
    random_log, st.lists(st.integers(1, 25), min_size=1, max_size=12), st.integers(0, 1000)
)


def estimates(episodes, log_prob=None, gamma=1.0):
    """With the logged behavior probabilities, unless others are given."""
    log_prob = episodes.behavior_logp if log_prob is None else log_prob
    return estimate(Outcomes(episodes, gamma), episodes.target_logp - log_prob)


def values(report, weights):
    return {name: found["value"] for name, found in report["estimates"][weights].items()}


def notes(log):
    return " ".join(note.text for note in log.origin.notes)


def wait_until(condition, *processes, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert all(process.poll() is None for process in processes), "a process ended too soon"
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def assert_same_numbers(found, expected):
    """Two reports, or parts of them, agree up to rounding."""
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for key in expected:
            assert_same_numbers(found[key], expected[key])
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_same_numbers(*pair)
    else:
        assert found == (
            pytest.approx(expected, 1e-6, 1e-9) if type(expected) is float else expected
        )
