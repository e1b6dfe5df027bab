"""Check a parsed `case.toml`: each key against the schema, then the keys against each other."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import ValidationError

from maas_opt.case import schema
from maas_opt.case.findings import quoted
from maas_opt.case.keys import Document
from maas_opt.case.schema import Settings
from maas_opt.errors import InputError, did_you_mean

RESERVED = ("traffic", "shared", "driving", "direct", "stay")
_KINDS = {"on-demand": schema.OnDemand, "transit": schema.Transit}
_SECTIONS: dict[str, type[schema.Section]] = {
    "": Settings,
    "network": schema.NetworkKeys,
    "travellers": schema.Travellers,
    "driving": schema.Driving,
    "platforms.NAME": schema.Platform,
    "links.NAME": schema.LinkKeys,
    "demand.NAME": schema.PairKeys,
    "travellers.scales.N": schema.StateScale,
}
_EXPECTED = {
    "float_type": "a number",
    "finite_number": "a finite number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "list_type": "a list",
    "dict_type": "a table",
    "model_type": "a table",
    "model_attributes_type": "a table",
}


def validate(document: Document, file: str) -> Settings:
    """The settings in `document`, or an error that names `file` and every faulty key."""
    version = document.get("format")
    if type(version) is int and version > 1:
        raise InputError(
            f"{file}: format {version} is newer than this maas-opt, which reads format 1; "
            "upgrade maas-opt"
        )
    if type(version) is not int or version != 1:
        found = "is missing" if version is None else f"cannot be {quoted(version)}"
        problems = [f"format {found}; start the file with `format = 1`"]
    else:
        problems = []
    try:
        settings = Settings.model_validate({**document, "format": 1})
    except ValidationError as error:
        problems += _explain(error)
    else:
        problems += [*_names(settings), *_leaders(settings), *_travellers(settings)]
    if problems:
        raise InputError(*(f"{file}: {problem}" for problem in dict.fromkeys(problems)))
    return settings


def _explain(error: ValidationError) -> Iterator[str]:
    for fault in error.errors():
        path = [str(part) for part in fault["loc"]]
        section: type[schema.Section] | None = None
        if path[0] == "operators" and len(path) > 2 and path[2] in _KINDS:
            section = _KINDS[path.pop(2)]
        if path[0] == "platforms" and len(path) > 3 and path[2].startswith("wholesale"):
            # A union reports once for each of its forms; keep the form that the user meant.
            if len(path) > 4:
                yield _wholesale([*path[:3], path[4]], fault["input"])
            elif not isinstance(fault["input"], dict):
                yield _wholesale(path[:3], fault["input"])
        elif fault["type"] == "extra_forbidden":
            yield _unknown(path, section)
        else:
            yield _faulty(".".join(path), fault)


def _wholesale(path: list[str], value: object) -> str:
    single = "'link' or 'length'" if path[2] == "wholesale_per" else "a number of 0 or more"
    if len(path) == 3:
        single += ", or a table with an entry for each operator"
    elif path[2] == "wholesale":
        single += ", or the name of a table of prices"
    return f"{'.'.join(path)} must be {single}, not {quoted(value)}"


def _unknown(path: list[str], section: type[schema.Section] | None) -> str:
    key = path[-1]
    if section is None:
        parent = [*path[:-1][:1], *(["NAME"] if len(path) == 3 else [])]
        section = schema.StateScale if len(path) > 3 else _SECTIONS.get(".".join(parent), Settings)
    hint = did_you_mean(key, section.model_fields)
    if not hint:
        homes = [home for home, other in _SECTIONS.items() if key in other.model_fields]
        homes += [
            f"an operator of kind {kind}"
            for kind, other in _KINDS.items()
            if key in other.model_fields
        ]
        hint = (
            f" (it belongs in {' or '.join(home or 'the top of the file' for home in homes)})"
            if homes
            else f" (the keys here are {', '.join(section.model_fields)})"
        )
    return f"unknown key {'.'.join(path)}{hint}"


def _faulty(key: str, fault: Mapping[str, Any]) -> str:
    kind, value = fault["type"], fault["input"]
    if kind == "missing":
        return f"{key} is missing"
    if kind == "union_tag_not_found":
        return f"{key}.kind is missing; it is 'on-demand' or 'transit'"
    if kind == "union_tag_invalid":
        return f"{key}.kind must be 'on-demand' or 'transit', not {quoted(value['kind'])}"
    expected = _EXPECTED.get(kind, fault["msg"].removeprefix("Input should be "))
    return f"{key} must be {expected}, not {quoted(value)}"


def _names(settings: Settings) -> Iterator[str]:
    if not settings.name.strip():
        yield "name is empty"
    seen: dict[str, str] = {}
    for group, names in (("operators", settings.operators), ("platforms", settings.platforms)):
        for name in names:
            folded = name.casefold()
            if not name or name != name.strip() or not name.isprintable():
                yield f"{group}: the name {name!r} is empty, padded or unprintable"
            elif "." in name or "=" in name:
                yield f"{group}: the name {name!r} cannot hold '.' or '=', which dotted keys use"
            elif folded in RESERVED:
                yield f"{group}.{name}: choose another name; {', '.join(RESERVED)} are reserved"
            elif folded in seen:
                yield f"{group}.{name}: the name clashes with {seen[folded]}"
            seen[folded] = f"{group}.{name}"


def _leaders(settings: Settings) -> Iterator[str]:
    for name, operator in settings.operators.items():
        if operator.fixed_price is not None and operator.fixed_price > operator.max_price:
            yield (
                f"operators.{name}.fixed_price is {operator.fixed_price:g}, "
                f"above its max_price of {operator.max_price:g}"
            )
    for name, platform in settings.platforms.items():
        key, sold, chosen = f"platforms.{name}", settings.sold_by(name), platform.operators or []
        if not sold and not chosen:
            yield f"{key} has no operators to sell"
        for chosen_name in chosen:
            if chosen_name not in settings.operators:
                yield f"{key}.operators: {_no_operator(settings, chosen_name)}"
            elif chosen.count(chosen_name) > 1:
                yield f"{key}.operators names {chosen_name!r} twice"
        for field in ("wholesale", "wholesale_per"):
            table = getattr(platform, field)
            for entry in table if isinstance(table, dict) else ():
                if entry not in settings.operators:
                    yield f"{key}.{field}.{entry}: {_no_operator(settings, entry)}"
                elif entry not in sold:
                    yield f"{key}.{field}.{entry}: {entry!r} is not in {key}.operators"
        if isinstance(platform.wholesale, dict):
            for unpriced in (each for each in sold if each not in platform.wholesale):
                yield (
                    f"{key}.wholesale has no price for {unpriced!r}; add one, "
                    f"or list the operators that it sells in {key}.operators"
                )


def _no_operator(settings: Settings, name: str) -> str:
    return f"the case has no operator {name!r}{did_you_mean(name, settings.operators)}"


def _travellers(settings: Settings) -> Iterator[str]:
    travellers = settings.travellers
    if travellers.exponent is not None and travellers.perturbation != "tsallis":
        yield "travellers.exponent applies only with travellers.perturbation = 'tsallis'"
    options = ["driving", *(["direct"] if settings.operators else []), *settings.platforms]
    for number, rule in enumerate(travellers.scales):
        key = f"travellers.scales.{number}"
        if rule.option is not None and rule.option not in options:
            hint = did_you_mean(rule.option, options)
            yield f"{key}.option must be one of {', '.join(options)}, not {rule.option!r}{hint}"
        elif rule.operator is not None and rule.operator not in settings.operators:
            yield f"{key}.operator: {_no_operator(settings, rule.operator)}"
        elif rule.option == "driving" and (rule.operator is not None or rule.state == "on"):
            yield f"{key} matches no state: driving has no operator, and no 'on' states"
        elif rule.operator is not None and rule.state == "origin":
            yield f"{key} matches no state: an 'origin' state belongs to no operator"
        elif rule.option in settings.platforms and rule.operator not in (
            None,
            *settings.sold_by(rule.option),
        ):
            yield f"{key} matches no state: {rule.option} does not sell {rule.operator}"
