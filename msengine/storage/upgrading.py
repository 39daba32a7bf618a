"""From the JSON of an older file to that of the current version."""

from collections.abc import Mapping
from typing import Any

from msengine.storage.classes import MisfitError
from msengine.storage.schema import VERSION, upgrades_from
from msengine.storage.schema.kinds import Objects, Upgrade

Entries = list[dict[str, Any]]


def upgraded(entries: Entries, version: int) -> Entries:
    for older in range(version, VERSION):
        entries = with_upgrades(entries, upgrades_from(older))
    return entries


def with_upgrades(entries: Entries, upgrades: Mapping[str, Upgrade]) -> Entries:
    """One step. An upgrade may add objects, so all are numbered anew."""
    objects = Objects()
    references: list[dict[str, int]] = []
    for entry in entries:
        tag = entry["type"]
        fields = {name: _renumbered(value, references) for name, value in entry["fields"].items()}
        if tag in upgrades:
            try:
                fields = upgrades[tag](fields, objects)
            except KeyError as absent:
                raise MisfitError(f"its {tag!r} lacks the field {absent}") from None
        references.append(objects.add(tag, fields))
    return objects.entries


def _renumbered(value: Any, references: list[dict[str, int]]) -> Any:
    if isinstance(value, list):
        return [_renumbered(item, references) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, parts),) = value.items()
    if tag != "object":
        return {tag: _renumbered(parts, references)}
    if not 0 <= parts < len(references):
        raise ValueError("its objects do not fit together")
    return references[parts]
