"""The settings of a penalty or a loss: read them, and make a copy with some of them changed."""

import dataclasses
import inspect
import io
import pickle
from collections.abc import Hashable, Mapping, Sequence
from functools import cache, cached_property
from numbers import Real
from types import FunctionType
from typing import Any, TypeVar

import joblib

from ._checks import listing
from .errors import InputError

Declared = TypeVar("Declared")


def fields_of(declared: Any) -> dict[str, Any]:
    """The constructor's arguments, as the instance remembers them."""
    kind: Any = type(declared)
    names = _arguments(kind)
    return {name: getattr(declared, name) for name in names if hasattr(declared, name)}


def numeric_fields(declared: Any) -> dict[str, float]:
    items = fields_of(declared).items()
    return {k: float(v) for k, v in items if isinstance(v, Real) and not isinstance(v, bool)}


def varied(declared: Declared, /, **changes: Any) -> Declared:
    """A copy with some fields changed. A class that a copy would not reproduce is refused."""
    kind, fields = type(declared), fields_of(declared)
    if unknown := set(changes) - set(fields):
        raise InputError(
            f"{kind.__name__} has no field {listing(unknown)}; it has {listing(fields) or 'none'}."
        )
    if lost := _lost_by_copying(declared, fields):
        raise InputError(
            f"A copy of {kind.__name__} would lose {listing(lost)}. Declare it as a frozen "
            "dataclass, or keep each argument of __init__ in an attribute of the same name."
        )
    return kind(**fields | changes)


def drop_stale_shortcuts(kind: type, root: type, shortcuts: Mapping[str, Sequence[str]]) -> None:
    """Reset each shortcut that ``kind`` inherits from further back than a formula it stands for."""

    def depth(name: str) -> int:
        return next(i for i, base in enumerate(kind.__mro__) if name in vars(base))

    for mixin in kind.__mro__[kind.__mro__.index(root) + 1 :]:
        if "expression" in vars(mixin) and depth("expression"):
            raise InputError(
                f"{kind.__name__} would ignore {mixin.__name__}.expression. Put {mixin.__name__} "
                "first among its bases."
            )
    stale = [name for name, of in shortcuts.items() if min(map(depth, of)) < depth(name)]
    for name in stale:
        setattr(kind, name, vars(root)[name])


def fingerprint(value: Any) -> Hashable:
    """Equal for equal numbers, texts and arrays that come with the very same code."""
    if value is None or isinstance(value, Real | str):
        return repr(value)
    try:
        return joblib.hash(value), *_code_in(value)
    except Exception:  # it cannot be pickled
        return _Identity(value)


class _Identity:
    """Holds on to its value, whose address would otherwise pass to another."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other._value is self._value


def _code_in(value: Any) -> list[_Identity]:
    """A pickle holds only the names of classes and functions, which a notebook may define again."""
    found = []

    class Collector(pickle.Pickler):
        def persistent_id(self, part: Any) -> None:
            if isinstance(part, type | FunctionType):
                found.append(_Identity(part))

    Collector(io.BytesIO()).dump(value)
    return list(dict.fromkeys(found))


@cache
def _arguments(kind: type) -> tuple[str, ...]:
    parameters = inspect.signature(kind).parameters.values()
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    if dataclasses.is_dataclass(kind) and any(p.kind is p.VAR_KEYWORD for p in parameters):
        names += [field.name for field in dataclasses.fields(kind) if field.name not in names]
    return tuple(names)


def _lost_by_copying(declared: Any, fields: dict[str, Any]) -> list[str]:
    kind: Any = type(declared)
    if missing := [name for name in _arguments(kind) if name not in fields]:
        return missing
    state = {
        name: value
        for name, value in vars(declared).items()
        if not isinstance(getattr(kind, name, None), cached_property)
    }
    if dataclasses.is_dataclass(kind) and "__dataclass_fields__" in vars(kind):
        state = {k: v for k, v in state.items() if k not in fields}
    if not state:
        return []
    copy = vars(kind(**fields))
    return [
        name
        for name, value in state.items()
        if copy.get(name) is not value
        and not callable(value)
        and fingerprint(copy.get(name)) != fingerprint(value)
    ]
