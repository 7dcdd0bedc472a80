"""A user's own products and models in a book: which classes may serve, and how their fields are read."""

import dataclasses
import re
import types
import typing
from collections.abc import Iterable
from typing import Literal

from jaxqmc._books.catalogue import MODELS, PRODUCTS, defaults, normalise
from jaxqmc._core.checks import show
from jaxqmc._models.base import Model
from jaxqmc._products.base import Product

Kind = Literal["named", "times", "time", "product", "model", "flag", "word", "whole", "level", "number"]

# These mean what they do for a built-in class.
_NAMED = ("times", "maturity", "start", "underlying", "cash_dividends", "surface", "steps_per_year", "kind")
_NAMED += ("rate", "dividend", "volatility", "correlation", "coupon")  # type: ignore[assignment]
_TIMES = re.compile(r"(?:.*_)?(?:times|dates|maturities)|payments|fixings")
_TIME = re.compile(r"(?:.*_)?(?:time|date|maturity|expiry)")
# A percentage would not say of what these are.
_LEVEL = re.compile(r"strike|barrier|spot|level|upper|lower|knock|initial|variance|^k$")


def is_own(item: object) -> bool:
    """Whether it is a user's subclass of one of the two bases."""
    return isinstance(item, type) and issubclass(item, Product | Model) and not item._built_in


def types_in(module: types.ModuleType) -> list[type]:
    """The products and models that a module holds, but for those under an underscore."""
    return [item for name, item in vars(module).items() if is_own(item) and not name.startswith("_")]


def as_types(given: object) -> tuple[type, ...]:
    """The classes, each once. A module stands for those that it holds."""
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    found: dict[str, type] = {}
    for item in items:
        for cls in types_in(item) if isinstance(item, types.ModuleType) else [item]:
            if not (isinstance(cls, type) and issubclass(cls, Product | Model)):
                raise TypeError(f"types must hold subclasses of jaxqmc.Product or jaxqmc.Model, got {show(cls)}")
            if not is_own(cls):
                continue
            key, fields = normalise(cls.__name__), [normalise(name) for name in defaults(cls)]
            if key in PRODUCTS.classes or key in MODELS.classes or key == "payoff":
                raise ValueError(f"types must not have the name of a built-in type, got {cls.__name__}. Rename it")
            if found.setdefault(key, cls) is not cls:
                raise ValueError(f"types must differ in their names, got two called {cls.__name__}")
            if "type" in fields or len(set(fields)) < len(fields):
                raise ValueError(
                    f"types must have fields that differ in more than letter case, and none called type, got "
                    f"{cls.__name__}({', '.join(defaults(cls))})"
                )
    return tuple(found.values())


def kind_of(cls: type, name: str) -> Kind:
    """How a field is read: by its name, and else by its annotation or its default."""
    inherited = any(getattr(base, "_built_in", False) and name in defaults(base) for base in cls.__mro__[:-1])
    if inherited or (name in _NAMED and not choices_of(cls, name)):
        return "named"
    options = {type(defaults(cls)[name]), *_options(cls, name)}
    classes = [item for item in options if isinstance(item, type)]
    kinds: dict[Kind, object] = {
        "product": any(issubclass(item, Product) for item in classes),
        "model": any(issubclass(item, Model) for item in classes),
        "flag": bool in options,
        "word": str in options or choices_of(cls, name),
        "whole": int in _options(cls, name) and name in getattr(cls, "_static_fields", ()),
        "times": _TIMES.fullmatch(name) and not name.startswith("past"),
        "time": _TIME.fullmatch(name),
        "level": _LEVEL.search(name.lower()),
    }
    return next((kind for kind, holds in kinds.items() if holds), "number")


def choices_of(cls: type, name: str) -> list[str]:
    """The words of a field that is annotated as a `Literal`."""
    literals = (item for item in _options(cls, name) if typing.get_origin(item) is Literal)
    return [word for item in literals for word in typing.get_args(item) if isinstance(word, str)]


def _options(cls: type, name: str) -> tuple[object, ...]:
    """The members of a field's annotation, which may be a union, or text."""
    annotation = next((field.type for field in dataclasses.fields(cls) if field.name == name), None)
    if isinstance(annotation, str):
        holder = type("Holder", (), {"__annotations__": {name: annotation}, "__module__": cls.__module__})
        try:
            annotation = typing.get_type_hints(holder)[name]
        except (NameError, TypeError, AttributeError):
            return ()
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    return typing.get_args(annotation) if is_union else (annotation,)
