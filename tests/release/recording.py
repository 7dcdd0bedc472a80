"""How names, flags, trades and results are written down. The record and its test both use this."""

import argparse
import dataclasses
import inspect
from pathlib import Path

import jax
import numpy as np

import jaxqmc as jq

FOLDER = Path(__file__).parent
_EXPORTED = {name: getattr(module, name) for module in (jq, jq.transforms) for name in module.__all__}


def fields(kind):
    """The arguments of a constructor that its instances keep under the same name."""
    if not dataclasses.is_dataclass(kind):
        return []
    kept = {field.name for field in dataclasses.fields(kind)}
    return [name for name in inspect.signature(kind).parameters if name in kept]


def describe(value):
    """A value as JSON. An object of the library becomes its type and its fields."""
    if _EXPORTED.get(type(value).__name__) is type(value):
        return {"type": type(value).__name__} | {name: describe(getattr(value, name)) for name in fields(type(value))}
    if value is dataclasses.MISSING:
        return "missing"
    if isinstance(value, dict):
        return {name: describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    return np.asarray(value).tolist() if isinstance(value, np.ndarray | np.generic | jax.Array) else value


def signature(function):
    """Each parameter as ``[name, kind]``, or as ``[name, kind, default]``."""
    return [
        [each.name, each.kind.name.lower(), *([] if each.default is each.empty else [describe(each.default)])]
        for each in inspect.signature(function).parameters.values()
    ]


def flags():
    """For each command, what each of its flags takes."""
    from jaxqmc._cli.arguments import parser

    def of(command):
        return {
            flag: {"takes_value": action.nargs != 0, "default": action.default, "choices": list(action.choices or [])}
            for action in command._actions
            if not isinstance(action, argparse._SubParsersAction)
            for flag in action.option_strings or [action.dest]
        }

    top = parser()
    (commands,) = (action.choices for action in top._actions if isinstance(action, argparse._SubParsersAction))
    return {"jaxqmc": of(top)} | {name: of(command) for name, command in commands.items()}


def namespace(prelude, files):
    """The variables that the recorded calls use."""
    variables = {"FILES": files, "__name__": "recorded"}
    exec(prelude, variables)
    return variables


def evaluate(code, variables, key=0):
    """The numbers in the result of one call, as ``{part: (value, stderr or None)}``."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return dict(_parts(eval(code, variables | {"key": key}), "result"))


def _parts(result, name):
    if isinstance(result, jq.Estimate):
        yield name, (np.asarray(result.value, float), np.asarray(result.stderr, float))
    elif isinstance(result, jq.Greeks):
        for greek in ("price", "delta", "gamma", "vega", "rho", "theta"):
            yield from _parts(getattr(result, greek), greek)
    elif isinstance(result, dict):
        for part, item in result.items():
            yield from _parts(item, part)
    else:
        yield name, (np.asarray(result, float), None)
