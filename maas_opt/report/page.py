"""One offline HTML page for a result."""

from __future__ import annotations

from html import escape
from typing import Any


def render(result: Any) -> str:
    return f"<!doctype html><title>{escape(type(result).__name__)}</title>"
