"""Which class stands for each type of the schema. No other class can be read or written."""

import copy
import dataclasses
import importlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from msengine.data.labels import Labelled, Labels, labels_of, set_labels
from msengine.data.wording import listed
from msengine.storage.schema import (
    KINDS,
    accuracy,
    additive,
    adjusted,
    common,
    cox,
    direct,
    fine_gray,
    markov,
    plans,
    rates,
)

Class = TypeVar("Class", bound=type)


class MisfitError(ValueError):
    """A file is intact, but its contents are not those that the schema describes."""


class Binding(NamedTuple):
    tag: str
    type: Any
    attributes: dict[str, str]  # for each field of the schema
    record: Any  # the class that has those attributes, if `type` only wraps it

    def fields_of(self, value: Any) -> dict[str, Any]:
        labels = labels_of(value)
        if hasattr(value, "_to_save"):
            value = value._to_save()
        _check(value)
        fields = {field: getattr(value, name) for field, name in self.attributes.items()}
        return fields if labels == Labels() else fields | {"labels": labels}

    def build(self, fields: Mapping[str, Any]) -> Any:
        if not (issubclass(self.type, Labelled) and isinstance(fields.get("labels"), Labels)):
            return self._built(fields)
        made = self._built({field: value for field, value in fields.items() if field != "labels"})
        set_labels(made, fields["labels"])
        return made

    def _built(self, fields: Mapping[str, Any]) -> Any:
        kind = KINDS[self.tag]
        if absent := [field for field in kind.required if field not in fields]:
            raise MisfitError(f"its {self.tag!r} lacks the field {listed(absent)}")
        if unknown := [field for field in fields if field not in kind.names]:
            raise MisfitError(f"its {self.tag!r} has the unknown field {listed(unknown)}")
        complete = {**copy.deepcopy(kind.defaults), **fields}
        attributes = {name: complete[field] for field, name in self.attributes.items()}
        try:
            made = _instance(self.record or self.type, attributes)
            _check(made)
        except ValueError as error:
            raise MisfitError(str(error)) from None
        return made if self.record is None else self.type(made)


BY_TAG: dict[str, Binding] = {}
BY_TYPE: dict[type, Binding] = {}

# Classes are bound when they are imported. For each family, these modules import them all.
_BINDERS = {
    common: (
        "results.hypothesis_tests",
        "results.result",
        "results.baseline",
        "inference.settings",
        "nonparametric.pseudo_values",
        "hazards.cox.model",
    ),
    cox: ("hazards.cox.model",),
    fine_gray: ("hazards.fine_gray.model",),
    additive: ("hazards.additive.model",),
    rates: ("hazards.rates.fitting",),
    direct: ("direct.binomial",),
    markov: ("markov.model",),
    adjusted: ("adjusted.weighting.result",),
    accuracy: ("adjusted.accuracy.result",),
    plans: ("batch.jobs",),
}


def binding_of(tag: str) -> Binding:
    """The class of a type in a file. The file has no say in which modules can be imported."""
    modules = [name for family, names in _BINDERS.items() if tag in family.KINDS for name in names]
    while tag not in BY_TAG and modules:
        importlib.import_module(f"msengine.{modules.pop(0)}")
    if tag not in BY_TAG:
        raise MisfitError(f"it holds an object of the unknown type {tag!r:.60}")
    return BY_TAG[tag]


def stored(
    tag: str,
    *,
    attributes: Mapping[str, str] | None = None,
    private: bool = False,
    record: type | None = None,
) -> Callable[[Class], Class]:
    """Let a class stand for the type `tag` of the schema.

    A dataclass or named tuple is built by its constructor, so it may have further fields with
    defaults, which are not saved. A method `_check` is called on saving and on loading, and a
    method `_to_save` can give another object to write in its place.

    Parameters
    ----------
    attributes : dict, optional
        The attribute for each field that the class names differently.
    private : bool
        The other attributes are the fields' names with an underscore before them.
    record : class, optional
        The class is made from a record of this class, which `_to_save` gives and which has the
        attributes.
    """
    prefix = "_" if private else ""
    names = {field: prefix + field for field in KINDS[tag].names} | dict(attributes or {})

    def bind(cls: Class) -> Class:
        BY_TAG[tag] = BY_TYPE[cls] = Binding(tag, cls, names, record)
        return cls

    return bind


stored("labels")(Labels)


def require(holds: Any, what: str) -> None:
    """For `_check`: whatever a kernel will take on trust is checked there."""
    if not holds:
        raise ValueError(f"{what} do not fit together")


def _check(value: Any) -> None:
    if hasattr(value, "_check"):
        value._check()


def _instance(cls: Any, attributes: dict[str, Any]) -> Any:
    if dataclasses.is_dataclass(cls) or issubclass(cls, tuple):
        return cls(**attributes)
    made = object.__new__(cls)
    for name, value in attributes.items():
        setattr(made, name, value)
    return made
