"""What must not matter to an answer does not. `study.py battery invariances` tries more logs."""

from dataclasses import replace
from itertools import count, islice

import numpy as np
import pytest

from studies.batteries import invariances
from studies.batteries.outcomes import failures, generator
from studies.batteries.random_logs import draw_log
from studies.batteries.transformations import TRANSFORMATIONS
from studies.batteries.writing import WRITERS

LOGS = 12
# These take several evaluations a log, or seldom depend on what the log holds.
FEWER_LOGS = {"compare": 3, "compare with a behavior policy": 2, "compare with q and v": 4}
FEWER_LOGS |= {"minimize": 4, "segments and metrics": 4, "zeros as blanks": 3}
FEWER_LOGS |= {"counts": 6, "rescaled weights": 3, "as one stage": 4}
FEWER_LOGS |= {"in batches": 3, "in batches, by counts": 4}
FEWER_LOGS |= {f"as {name}": 2 for name in WRITERS}


@pytest.mark.slow
@pytest.mark.parametrize("case", invariances.CASES)
def test_the_answer_stays(case):
    runs = (invariances.run(case, seed, quick=True) for seed in range(50))
    suited = list(islice(filter(None, runs), FEWER_LOGS.get(case, LOGS)))
    failed = failures(outcome for outcomes in suited for outcome in outcomes)
    assert suited
    assert not failed, "\n".join(f"study.py battery invariances --quick {each}" for each in failed)


@pytest.mark.slow
def test_the_answer_stays_where_a_network_is_trained():
    logs = (draw_log(generator(seed, "log"), networks=True) for seed in count())
    log = next(log for log in logs if log.trains_network and log.form != "target_prob")
    claims = invariances.CHECKS["rename columns"](log, generator(0, "network"))
    assert [(claim, detail) for claim, held, detail, _ in claims if not held] == []


@pytest.mark.parametrize("case", TRANSFORMATIONS)
def test_a_transformation_moves_the_returns_as_it_says(case):
    def returns(log):
        earned = log.columns["reward"] * log.gamma ** log.columns["step"]
        return np.bincount(log.columns["episode"], earned)

    for seed in range(20):
        log = replace(draw_log(generator(seed, "log"), networks=False), gamma=0.9)
        changed = TRANSFORMATIONS[case].apply(log, generator(seed, case))
        undone = (returns(changed) - changed.return_shift) / changed.reward_factor
        assert np.allclose(np.sort(undone), np.sort(returns(log)))
