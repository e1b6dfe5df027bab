"""A case, loaded and ready to model."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from maas_opt import shipped
from maas_opt.case.assemble import assemble, sources
from maas_opt.case.findings import Findings, quoted
from maas_opt.case.fingerprint import fingerprint
from maas_opt.case.keys import Document, with_keys
from maas_opt.case.read import read_document, read_table
from maas_opt.case.schema import Settings
from maas_opt.case.settings import network_only, validate
from maas_opt.case.table import Source, Table
from maas_opt.errors import InputError, InputWarning


@dataclass(frozen=True, eq=False)
class _Origin:
    """What a case was made from, kept so that it can change without its files.

    Paths are text, since a `Path` cannot be unpickled on another operating system.
    """

    file: str
    folder: str
    document: Document
    tables: Mapping[Source, Table] = field(default_factory=dict)
    warned: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A checked case, with every factor, reverse direction and default applied.

    Node ids are text and numbers are float64. To vary a case, use `changed`.

    Attributes:
        settings: the keys of `case.toml`.
        links: directed road links: from, to, length, time, capacity (maybe inf), alpha, beta.
        demand: origin, destination, trips, value_of_time. Rows of one pair are its classes.
        lines: by transit operator: line, direction, from, to, time, capacity, length (maybe
            NaN). Each direction of each line is contiguous and in riding order.
        wholesale: by (platform, operator), the money per rider on each row of `links` or of
            that operator's `lines`.
        nodes: node, x, y, if the case has coordinates.
        closed: the nodes that only start or end trips.
        within_zone_trips: the trips from a zone to itself, which `demand` leaves out.
        notes: what the user should hear about how the files were read.
    """

    settings: Settings
    links: pd.DataFrame
    demand: pd.DataFrame
    lines: Mapping[str, pd.DataFrame]
    wholesale: Mapping[tuple[str, str], np.ndarray]
    nodes: pd.DataFrame | None
    closed: frozenset[str]
    within_zone_trips: float
    notes: tuple[str, ...]
    _origin: _Origin

    @property
    def name(self) -> str:
        return self.settings.name

    def changed(self, settings: Mapping[str, object]) -> Case:
        """This case with dotted keys of `case.toml` replaced, or removed by `None`.

        Only a file that the case has not read before is opened.
        """
        return _build(self._origin, settings)

    def without_platforms(self) -> Case:
        """This case with no platform, and none of the state scales that name one."""
        scales = [
            rule.model_dump(exclude_none=True)
            for rule in self.settings.travellers.scales
            if rule.option not in self.settings.platforms
        ]
        return _build(self._origin, {"platforms": {}, "travellers.scales": scales})

    def fingerprint(self) -> str:
        """A SHA-256 digest of all that affects the equilibrium, the same on every machine."""
        return fingerprint(self)

    def __repr__(self) -> str:
        return (
            f"<Case {self.name!r}: {len(self.links):,} links, {len(self.demand):,} demand rows, "
            f"operators {list(self.settings.operators)}, platforms {list(self.settings.platforms)}>"
        )


def load_case(
    name_or_path: str | os.PathLike[str], settings: Mapping[str, object] | None = None
) -> Case:
    """Load a case folder, a `.toml` file or a shipped case, with dotted keys replaced.

    Raises:
        InputError: with every problem found, each naming its file and row, or its key.
    """
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(f"a case is given by its name or path, not {quoted(name_or_path)}")
    path = shipped.locate("cases", name_or_path)
    if os.path.isdir(path):
        path = path / "case.toml"
    folder = Path(os.path.abspath(path)).parent
    name = (folder.name or "case") if path.name == "case.toml" else path.stem
    origin = _Origin(str(path), str(folder), {"name": name, **read_document(path)})
    return _build(origin, {} if settings is None else settings)


def _build(origin: _Origin, changes: Mapping[str, object]) -> Case:
    document = with_keys(origin.document, changes)
    found = Findings()
    settings = validate(document, f"{origin.file} (as changed)" if changes else origin.file, found)
    readable = settings or network_only(document)
    needed = sources(readable) if readable else {}
    tables = dict(origin.tables)
    for key, source in needed.items():
        with found.collecting():
            if source not in tables:
                tables[source] = read_table(source, Path(origin.folder), key)
            found.include(tables[source].findings)
    if settings is None or not tables.keys() >= set(needed.values()):
        raise InputError(*dict.fromkeys(found.problems))
    parts = assemble(settings, tables, found)
    found.raise_problems()
    for warning in dict.fromkeys(found.warnings):
        if warning not in origin.warned:
            warnings.warn(warning, InputWarning, stacklevel=3)
    warned = origin.warned.union(found.warnings)
    return Case(
        settings=settings,
        notes=tuple(dict.fromkeys(found.notes)),
        _origin=_Origin(origin.file, origin.folder, document, tables, warned),
        **parts,
    )
