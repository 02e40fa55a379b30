"""What a report and a comparison both offer."""

import json
from abc import ABC, abstractmethod
from typing import Any


class Result(ABC):
    @abstractmethod
    def to_json(self) -> str: ...

    @abstractmethod
    def _page(self, command: str | None, whole: bool) -> str: ...

    def to_dict(self) -> dict[str, Any]:
        content: dict[str, Any] = json.loads(self.to_json())
        return content

    def to_html(self) -> str:
        """One page that needs no network."""
        return self._page(None, whole=True)

    def _repr_html_(self) -> str:
        return self._page(None, whole=False)


def page_of(result: Result, command: str) -> str:
    """Its page, which gives `command` as the way to repeat it."""
    return result._page(command, whole=True)
