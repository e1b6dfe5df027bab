"""Cases: `case.toml` and its tables, read, checked and resolved."""

from maas_opt.case.case import Case, load_case
from maas_opt.case.keys import parse_setting
from maas_opt.case.schema import OnDemand, Platform, Settings, StateScale, Transit

__all__ = [
    "Case",
    "OnDemand",
    "Platform",
    "Settings",
    "StateScale",
    "Transit",
    "load_case",
    "parse_setting",
]
