"""What a check says, and what the checks add up to."""

from collections.abc import Iterable, Mapping
from enum import Enum, auto
from typing import NamedTuple

OK, CAUTION, UNRELIABLE = VERDICTS = ("ok", "caution", "unreliable")


class Status(Enum):
    FAILED = auto()  # the report warns of it
    NOT_JUDGED = auto()
    PASSED = auto()


class Finding(NamedTuple):
    status: Status
    verdict: str
    text: str


def passed(text: str) -> Finding:
    return Finding(Status.PASSED, OK, text)


def not_judged(text: str) -> Finding:
    return Finding(Status.NOT_JUDGED, OK, text)


def failed(verdict: str, text: str) -> Finding:
    """At `ok`, it warns of an assumption that the user should know about."""
    return Finding(Status.FAILED, verdict, text)


def worst(verdicts: Iterable[str]) -> str:
    return max(verdicts, key=VERDICTS.index, default=OK)


class Findings(dict[str, list[Finding]]):
    """What each check found, by its name."""

    @classmethod
    def of(cls, results: Mapping[str, Finding | Iterable[Finding]]) -> "Findings":
        return cls({n: [r] if isinstance(r, Finding) else list(r) for n, r in results.items()})

    @property
    def verdict(self) -> str:
        return worst(finding.verdict for findings in self.values() for finding in findings)

    def among(self, names: Iterable[str]) -> "Findings":
        return Findings({name: self[name] for name in names if name in self})

    def failures(self) -> "Findings":
        found = {n: [f for f in own if f.status is Status.FAILED] for n, own in self.items()}
        return Findings({name: own for name, own in found.items() if own})

    def inheriting(self, faults: "Findings") -> "Findings":
        """With these faults in the place of its own findings, unless those are graver."""
        findings = Findings(self)
        for name in faults:
            inherited = faults.among([name]).verdict
            if worst([inherited, self.among([name]).verdict]) == inherited:
                findings[name] = faults[name]
        return findings

    def warnings(self) -> list[str]:
        """Gravest first."""
        failures = [finding for findings in self.failures().values() for finding in findings]
        return [f.text for f in sorted(failures, key=lambda f: -VERDICTS.index(f.verdict))]

    def listed(self) -> list[dict[str, str]]:
        return [
            {
                "name": name,
                "verdict": worst(finding.verdict for finding in findings),
                "text": " ".join(f.text for f in sorted(findings, key=lambda f: f.status.value)),
            }
            for name, findings in self.items()
        ]


def warnings(best: Findings, others: Mapping[str, Findings]) -> list[str]:
    """The reasons for the verdict; then what is wrong with other estimates, and not with this."""
    said = best.failures()
    return best.warnings() + [
        f"With {source}: {text}"
        for source, findings in others.items()
        for text in findings.among(name for name in findings if name not in said).warnings()
    ]
