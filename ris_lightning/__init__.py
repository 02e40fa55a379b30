"""Off-policy evaluation by regression importance sampling.

The names in `__all__` are the public interface. So is importing `ris_lightning.gym`; the other
submodules are internal, and may change.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ris_lightning.episodes import Episodes
    from ris_lightning.evaluation import compare, evaluate, fit_behavior
    from ris_lightning.logs.opening import read_log
    from ris_lightning.policies.opening import load_policy
    from ris_lightning.reporting.comparison import Comparison
    from ris_lightning.reporting.report import Report
    from ris_lightning.training.callback import RISCallback
    from ris_lightning.training.data import EpisodesDataModule
    from ris_lightning.training.module import BehaviorModule

__all__ = [
    "BehaviorModule", "Comparison", "Episodes", "EpisodesDataModule", "RISCallback", "Report",
    "compare", "evaluate", "fit_behavior", "load_policy", "read_log",
]  # fmt: skip

# Each name loads on first use, so that only those who train wait for Lightning.
_HOMES = {
    "BehaviorModule": "training.module",
    "Comparison": "reporting.comparison",
    "Episodes": "episodes",
    "EpisodesDataModule": "training.data",
    "RISCallback": "training.callback",
    "Report": "reporting.report",
    "compare": "evaluation",
    "evaluate": "evaluation",
    "fit_behavior": "evaluation",
    "load_policy": "policies.opening",
    "read_log": "logs.opening",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
