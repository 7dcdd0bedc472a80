import ast
import collections
import dataclasses
import graphlib
import inspect
import re
import sys
import textwrap

import pytest
from oracles import ROOT

import jaxqmc as jq
from jaxqmc._products.pricer import PathPricer

# Each layer imports only from itself and from those before it.
LAYERS = ["_core", "_points", "transforms", "_integration", "_paths", "_market", "_models", "_simulation", "_products"]
LAYERS += ["_methods", "_exercise", "_pricing", "_exposure", "_calibration", "_books", "_chains", "_plots", "_cli"]
STRANGERS = {("transforms", "_points"), ("_products", "_models"), ("_products", "_simulation")}
SOURCES = sorted((ROOT / "jaxqmc").glob("*/**/*.py"))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def module_of(path):
    return path.relative_to(ROOT).with_suffix("").parts


def test_the_layers_hold():
    assert {module_of(path)[1] for path in SOURCES} == set(LAYERS)
    for path in SOURCES:
        layer = module_of(path)[1]
        for parts in (parts for parts in imports(path) if parts[0] == "jaxqmc"):
            other = parts[1] if parts[1:] else "the whole package"
            assert other in LAYERS[: LAYERS.index(layer) + 1], f"{path} imports {other}"
            assert (layer, other) not in STRANGERS, f"{path} imports {other}"


def test_no_imports_go_in_a_circle():
    modules = set(map(module_of, SOURCES))
    graph = {
        module_of(path): {name for parts in imports(path) for name in (tuple(parts), tuple(parts[:-1]))} & modules
        for path in SOURCES
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_no_two_classes_share_a_name():
    nodes = (node for path in SOURCES for node in ast.parse(path.read_text()).body)
    names = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def subclasses(cls):
    return [cls, *(each for child in cls.__subclasses__() for each in subclasses(child))]


def test_the_methods_ask_for_capabilities_and_name_no_products_pricer():
    pricers = {cls.__name__ for cls in subclasses(PathPricer)} - {"PathPricer", "LinePricer"}
    named = {parts[-1] for path in SOURCES if module_of(path)[1] == "_methods" for parts in imports(path)}
    assert "OptionPricer" in pricers and "LinePricer" in named and not named & pricers


def test_exactly_the_models_and_products_of_the_library_say_that_they_are_built_in():
    for cls in subclasses(jq.Model) + subclasses(jq.Product):
        # A docstring's example names that module too, but is not in it.
        module = sys.modules[cls.__module__] if str(cls.__module__).startswith("jaxqmc.") else None
        assert cls._built_in == (getattr(module, cls.__name__, None) is cls), cls


def test_a_subclass_keeps_a_capability_until_it_redefines_what_that_is_about():
    class Steps:
        def step(self, state, step):
            return state

    class Plain(jq.Heston):
        pass

    class MixedIn(Steps, jq.Heston):
        pass

    class Hidden(jq.Heston, Steps):
        pass

    for cls, keeps in ((Plain, True), (MixedIn, False), (Hidden, True)):
        model = cls(100, 0.03, 0.04, 1.5, 0.04, 0.5, -0.7)
        assert model._is_gaussian == model._is_martingale == (model._step_order is not None) == keeps


def test_no_private_name_of_another_package_is_imported():
    for path in SOURCES:
        for parts in imports(path):
            assert parts[0] == "jaxqmc" or not any(part.startswith("_") for part in parts), f"{path}: {parts}"


def written_docstring(item):
    """The one in the source. A dataclass makes one up, and `inspect.getdoc` inherits one."""
    return ast.get_docstring(ast.parse(textwrap.dedent(inspect.getsource(item))).body[0]) or ""


def undocumented(item):
    """What the docstring of a function or a class leaves out."""
    text = written_docstring(item)
    if not text:
        return ["the docstring"]
    if inspect.isclass(item):
        fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
        names = [field.name for field in fields if not field.name.startswith("_")]
    else:
        names = list(inspect.signature(item).parameters)
    listed = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w, *]+):", text, re.MULTILINE)))
    missing = [name for name in names if name not in listed]
    return missing if inspect.isclass(item) or "Returns:" in text else [*missing, "the result"]


@pytest.mark.parametrize("module", [jq, jq.transforms], ids=["jaxqmc", "transforms"])
def test_every_export_is_documented(module):
    reference = (ROOT / "docs" / "api.md").read_text()
    assert sorted(module.__all__) == sorted(name for name in vars(module) if not name.startswith("_"))
    for name in module.__all__:
        assert inspect.ismodule(item := getattr(module, name)) or not undocumented(item), (name, undocumented(item))
        assert f"`{name}" in reference, f"docs/api.md lacks {name}"


def test_a_missing_docstring_argument_or_result_is_noticed():
    class Inherits(jq.European):
        pass

    def mentions(strike, spot):
        """Of a spot.

        Args:
            strike: Listed.
        """

    assert undocumented(Inherits) == ["the docstring"]
    assert undocumented(mentions) == ["spot", "the result"]
