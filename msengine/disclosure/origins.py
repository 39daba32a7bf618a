"""Where a result came from, so that the people behind it can be counted when someone asks.

Noting an origin takes no work. It refers to data that are in memory anyway, and it is never saved
or pickled.
"""

import inspect
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from msengine.data.sample import Sample

_OF_ONE_RUN = ("client", "progress")  # A cluster may be gone by the time of an export.


@dataclass(frozen=True, eq=False)
class Origin:
    """One call of an estimator, or of a method of a result or model."""

    function: Callable[..., Any]
    source: Any  # its first argument: data, a result or a model
    options: dict[str, Any] = field(default_factory=dict)  # the other arguments that were given
    sample: Sample | None = None  # those who were analysed, if it worked on data
    events: Any = None  # its `CountedEvents`, if it added up several transitions
    details: Any = None  # what its own rule needs, and the estimator alone knows

    @property
    def name(self) -> str:
        return self.function.__name__

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def __deepcopy__(self, memo: Any) -> "Origin":
        return self


@dataclass
class Witnessed:
    """What an estimator told of its work."""

    analysis: Any = None  # Its `sample` shrinks as incomplete subjects are left out.
    events: Any = None
    details: Any = None

    def origin(self, function: Callable[..., Any], call: inspect.BoundArguments) -> Origin:
        (_, source), *others = call.arguments.items()
        options: dict[str, Any] = {}
        for name, value in others:
            is_open = call.signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
            options |= value if is_open else {name: value}
        kept = {name: _copied(value) for name, value in options.items() if name not in _OF_ONE_RUN}
        sample = None if self.analysis is None else self.analysis.sample
        return Origin(function, source, kept, sample, self.events, self.details)


def _copied(value: Any) -> Any:
    """A caller may go on to change its list or table."""
    if isinstance(value, pd.DataFrame):
        return value.copy(deep=False)
    if isinstance(value, Mapping):
        return {key: _copied(each) for key, each in value.items()}
    return list(value) if isinstance(value, list) else value


_witnessed: ContextVar[Witnessed | None] = ContextVar("witnessed", default=None)
# A DataFrame has no place for an origin that its copies and files would not inherit.
_of_frames: dict[int, Origin] = {}


@contextmanager
def witnessing() -> Iterator[Witnessed]:
    token = _witnessed.set(witnessed := Witnessed())
    try:
        yield witnessed
    finally:
        _witnessed.reset(token)


def witness(**facts: Any) -> None:
    """Tell the estimator's call of a field of `Witnessed`. The first telling counts."""
    if (witnessed := _witnessed.get()) is not None:
        for name, value in facts.items():
            if getattr(witnessed, name) is None:
                setattr(witnessed, name, value)


def set_origin(made: Any, origin: Origin) -> None:
    if isinstance(made, pd.DataFrame):
        _of_frames[id(made)] = origin
        weakref.finalize(made, _of_frames.pop, id(made), None)
    else:
        made._made_by = origin


def origin_of(made: Any) -> Origin | None:
    if isinstance(made, pd.DataFrame):
        return _of_frames.get(id(made))
    return getattr(made, "_made_by", None)
