"""Tables."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class TableFormat:
    dayfirst: bool | None = None
    timezone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
