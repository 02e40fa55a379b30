"""What the user says of a log's columns: the keywords of `read_log`, checked."""

from collections.abc import Mapping
from dataclasses import dataclass

from ris_lightning.errors import require
from ris_lightning.logs.columns import Labelled, Names, flag_of, labelled, listed
from ris_lightning.logs.table import canonical

TARGET_PARTS = ("target_prob", "target_logp", "target_probs", "target_action")
ALTERNATIVES = (
    TARGET_PARTS,
    ("behavior_prob", "behavior_logp", "behavior_probs"),
    ("reward", "outcome"),
)
# A column that makes segments can play any other part too, or be tested as an unused one.
NOT_COLUMNS = ("one_step", "action_type", "blank_rewards", "by", "encoding", "stage")

Stages = Names | Mapping[str, Names]


@dataclass(frozen=True, kw_only=True)
class Layout:
    episode: Names = None
    one_step: bool = False
    step: str | None = None
    state: Names = None
    obs: Names = None
    action: Names = None
    action_type: str | None = None
    reward: str | None = None
    target_prob: str | None = None
    target_logp: str | None = None
    behavior_prob: str | None = None
    behavior_logp: str | None = None
    q: str | None = None
    v: str | None = None
    target_action: Names = None
    target_probs: Labelled = None
    behavior_probs: Labelled = None
    done: Names = None
    truncated: Names = None
    outcome: str | None = None
    cluster: Names = None
    censored: Names = None
    blank_rewards: str | None = None
    by: Names = None
    metric: Names = None
    encoding: str | None = None
    weight: str | None = None
    count: str | None = None
    stage: Stages = None

    def __post_init__(self) -> None:
        require(
            not (self.one_step and (self.episode or self.step or self.done or self.truncated)),
            "--one-step leaves no use for --episode, --step, --done or --truncated.",
        )
        require(
            self.action_type in (None, "discrete", "continuous"),
            f"--action-type is discrete or continuous, not {self.action_type!r}.",
        )
        require(
            self.blank_rewards in (None, "missing", "zero"),
            f"--blank-rewards is missing or zero, not {self.blank_rewards!r}.",
        )
        for part in ("episode", "step", "action", "done", "truncated") if self.stages() else ():
            require(
                getattr(self, part) is None,
                f"With --stage, each row is an episode and each stage names its action. That "
                f"leaves no use for {flag_of(part)}.",
            )
        for parts in ALTERNATIVES:
            given = [flag_of(part) for part in parts if getattr(self, part) is not None]
            require(len(given) < 2, f"Give {' or '.join(given[:2])}, not both.")

    def reward_part(self) -> tuple[str, str | None]:
        """Which of "reward" and "outcome" the log has, and the column that was named for it."""
        return ("outcome", self.outcome) if self.outcome else ("reward", self.reward)

    def stages(self) -> list[tuple[str, list[str]]]:
        """Each one's action, and the columns that became known before it."""
        found: list[tuple[str, list[str]]] = []
        if isinstance(self.stage, Mapping):
            found = list(
                zip(listed(list(self.stage)), map(listed, self.stage.values()), strict=True)
            )
        else:
            for text in [self.stage] if isinstance(self.stage, str) else listed(self.stage):
                for place, item in enumerate(listed(text)):
                    if place == 0 or "=" in item:
                        action, _, item = item.partition("=")
                        found.append((action.strip(), []))
                    found[-1][1].append(item.strip())
                require(
                    "=" in listed(text)[0] or "," not in text,
                    f"--stage is ACTION=COLUMN,COLUMN, not {text!r}.",
                )
        actions = [canonical(action) for action, _ in found]
        require(
            all(actions) and len(set(actions)) == len(actions),
            "Each --stage needs an action of its own, as in --stage A1= --stage A2=L2.",
        )
        return [(action, [name for name in names if name]) for action, names in found]

    def named(self) -> set[str]:
        """The canonical names of the columns that the user gave a part."""
        names = {canonical(name) for action, own in self.stages() for name in (action, *own)}
        for part, given in vars(self).items():
            if part not in NOT_COLUMNS:
                pairs = labelled(given) if part.endswith("_probs") else {}
                names.update(map(canonical, pairs.values() or listed(given)))
        return names
