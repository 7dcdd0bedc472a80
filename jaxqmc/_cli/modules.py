"""The user's own products and models, from the Python files that `--module` names."""

import importlib.machinery
import importlib.util
import os
import sys
import traceback

from jaxqmc._books.read.own_types import types_in


def types_of(path: str) -> list[type]:
    """Run the file, as a module that may import its neighbours."""
    name = f"_jaxqmc_module_{len(sys.modules)}"
    loader = importlib.machinery.SourceFileLoader(name, path)
    specification = importlib.util.spec_from_loader(name, loader)
    assert specification is not None
    source = loader.get_data(path)
    module = sys.modules[name] = importlib.util.module_from_spec(specification)
    if (folder := os.path.dirname(os.path.abspath(path))) not in sys.path:
        sys.path.append(folder)
    try:
        # From the source, since a cached copy misses an edit within the same second.
        exec(loader.source_to_code(source, path), vars(module))
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise ValueError(f"--module {place}: {type(error).__name__}: {error}") from None
    if not (found := types_in(module)):
        raise ValueError(f"--module {path}: the file holds no subclass of jaxqmc.Product or jaxqmc.Model")
    return found
