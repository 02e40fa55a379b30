"""Logs whose columns a library chose, so that its spare ones need no remark."""

import re
from collections.abc import Collection
from fnmatch import fnmatchcase

from ris_lightning.logs.flags import USUAL_DONE, USUAL_TRUNCATED
from ris_lightning.logs.table import Table, canonical, some

BOOKKEEPING = re.compile(
    r"(next|new|prev)_.*|obs(_.*)?|(agent|env)_(id|index)|unroll_id|weights|action_dist_inputs|vf_preds"
    r"|q_values|advantages|value_targets|values_bootstrapped|action_logp|episode_terminals"
)


def note_foreign_columns(table: Table, expected: Collection[str]) -> None:
    """What a user added to such a log may be a cause of the actions, so it is named."""
    if not table.own_layout:
        return
    known = {*expected, *table.aliases.values(), *USUAL_DONE, *USUAL_TRUNCATED}
    foreign = []
    for column in table.columns:
        key = canonical(column.name)
        stem = re.sub(r"(_\d+)+$", "", key)
        names = key, stem, re.split("[./]", stem)[0]
        asked = any(fnmatchcase(name, pattern) for name in names for pattern in known)
        if not asked and not BOOKKEEPING.fullmatch(names[-1]):
            foreign.append(stem)
    if foreign:
        table.note(f"Columns that are read only if a flag names them: {some(foreign)}.")
