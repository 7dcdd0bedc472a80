"""The columns of a user's own types. They are the fields' names, with a prefix where a row uses those otherwise."""

from collections.abc import Iterable, Mapping

from jaxqmc._books.catalogue import defaults, normalise
from jaxqmc._books.read.currencies import SETTLEMENT
from jaxqmc._books.read.sheets.csv_versions import BARRIER, COMMON, GENERAL, POSITION, TARGET
from jaxqmc._models.base import Model

# For each class, the field that each of its columns gives.
OwnColumns = Mapping[type, Mapping[str, str]]

_ALWAYS = (*GENERAL, *POSITION, *SETTLEMENT, TARGET, "exercise")


def own_columns(classes: Iterable[type], of_products: Iterable[str], of_models: Iterable[str]) -> OwnColumns:
    """For the classes that a sheet names, beside the columns of its built-in products and models."""
    models = [cls for cls in classes if issubclass(cls, Model)]
    found = {cls: _columns(cls, "model_", [*of_products, *COMMON, *BARRIER]) for cls in models}
    taken = [*of_models, *(column for columns in found.values() for column in columns)]
    return found | {cls: _columns(cls, "product_", taken) for cls in classes if cls not in models}


def _columns(cls: type, prefix: str, taken: Iterable[str]) -> dict[str, str]:
    used = set(map(normalise, (*taken, *_ALWAYS)))
    return {prefix * (normalise(name) in used) + name.lower(): name for name in defaults(cls)}
