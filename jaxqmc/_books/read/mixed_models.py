"""A trade's model from the market, where it may need an exchange rate, a random rate or several kinds of dynamics."""

from jaxqmc._books.catalogue import MODELS
from jaxqmc._books.errors import FieldError, KeyPath, Locator, errors_at
from jaxqmc._books.read.calls import Call
from jaxqmc._books.read.currencies import CURRENCY_FIELDS, Settlement
from jaxqmc._books.read.descriptions import JsonObject, Reader, only_keys
from jaxqmc._books.read.market import Market, default_model
from jaxqmc._core.checks import show
from jaxqmc._models.base import Model
from jaxqmc._models.hybrid.hybrid import Hybrid
from jaxqmc._models.hybrid.quanto import Quanto
from jaxqmc._models.rates.hull_white import HullWhite
from jaxqmc._products.rates.swap import Cap, Swap
from jaxqmc._products.rates.swaption import Swaption

_MODEL = ("model",)


def is_on_rates(product: Call[object]) -> bool:
    """Whether it holds a swap, a cap or a swaption, and so takes its currency's model of the rate."""
    inner = (item for value in product.arguments.values() for item in (value if isinstance(value, list) else [value]))
    own = product.function in (Swap, Cap, Swaption) or "swap" in product.arguments
    return own or any(is_on_rates(item) for item in inner if isinstance(item, Call))


def settlement_for(product: Call[object], settlement: Settlement) -> Settlement:
    """An option on a rate would be worth only its intrinsic value under known rates."""
    return settlement._replace(random_rates=True) if is_on_rates(product) else settlement


def model_for(
    market: Market,
    names: tuple[str, ...],
    kind: object,
    own: JsonObject,
    reader: Reader,
    settlement: Settlement,
    version: int,
    apart: bool = False,
) -> Call[Model]:
    """The model of this `kind`, if one is named. The trade's `own` arguments come before the market's.

    Assets that are kept `apart` each have the model that they would have alone.
    """
    with market.placing_errors():
        assets, paid = market.assets(names), settlement.currency or market.currencies.home
        foreign = {name: code for name in names if (code := market.currency_of(name)) != paid and code}
        _check_quanto(foreign, paid, settlement)
        with errors_at(_MODEL):
            named = [fields["model"] for fields in assets.values() if "model" in fields]
            mixed = apart or (kind is None and version > 2 and len({reader.find(MODELS, name) for name in named}) > 1)
        if not (foreign or settlement.random_rates or mixed):
            return market.model(names, kind, own, reader)
        with errors_at(_MODEL):
            kind = None if mixed else kind or default_model(assets, own, reader)
        for name, value in own if len(names) > 1 else ():
            if isinstance(value, list) or name.lower() == "correlation":
                raise FieldError((*_MODEL, name), f"{name} must be one number for all, or come from the market")
        if foreign and own.has("rate"):
            raise FieldError((*_MODEL, "rate"), "a quanto has two rates, so both must come from the market")
        members = {name: market.model((name,), kind, own, reader) for name in names}
        rates = {member.arguments["rate"] for name, member in members.items() if name not in foreign}
        if len({market.rate_of(name, reader) for name in names if name not in foreign}) > 1:
            raise FieldError(("underlyings",), f"{show(list(names))} have different rates, and a trade has only one")
        for name, code in foreign.items():
            assert paid is not None
            rate = next(iter(rates)) if rates else _needed(market, paid, "rate", reader)
            members[name] = _quanto(market, name, members[name], code, paid, rate, reader)
        models, rows = list(members.values()), list(names)
        if settlement.random_rates:
            models.append(rate_model(market, None, JsonObject(), reader, settlement._replace(quanto=False)))
            rows.append(paid or "")
        if len(models) == 1:
            return models[0]
        matrix = market.matrix(rows, reader, stated=settlement.random_rates)
        return Call(Hybrid, {"models": models, "correlation": matrix}, _MODEL, _correlations(market))


def rate_model(
    market: Market, kind: object, own: JsonObject, reader: Reader, settlement: Settlement, linear: bool = False
) -> Call[Model]:
    """The `HullWhite` of the trade's currency. A `linear` product needs only its curve."""
    with market.placing_errors():
        _check_quanto({}, None, settlement)
        with errors_at(_MODEL):
            if kind is not None and reader.find(MODELS, kind) is not HullWhite:
                raise ValueError(f"a trade with no underlying takes HullWhite from the market, got {show(kind)}")
            given = only_keys(own, CURRENCY_FIELDS, "HullWhite")
        code, shared, paths = settlement.currency or market.currencies.home, {}, {}
        for name in (name for name in CURRENCY_FIELDS if name not in given):
            paths[name], value = market.currencies.field(code, name)
            shared[name] = 0.0 if value is None and linear and name != "rate" else _needed(market, code, name, reader)
        call = reader.call(HullWhite, {**dict.fromkeys(shared), **given}, _MODEL)

    def locate(path: KeyPath) -> str | None:
        return market.locate(paths[path[-1]]) if path[-1] in paths else None

    return Call(HullWhite, call.arguments | shared, _MODEL, locate)


def _check_quanto(foreign: dict[str, str], paid: str | None, settlement: Settlement) -> None:
    if foreign and not settlement.quanto:
        name, code = next(iter(foreign.items()))
        raise FieldError(
            ("underlyings",),
            f"{show(name)} is in {code}, and the trade pays {paid}. If it pays one {paid} for one {code}, say that it "
            f"is quanto; if it pays {code}, give that as its currency. Both need version 3 of the file",
        )
    if settlement.quanto and not foreign:
        raise FieldError(("quanto",), "the market has none of the trade's underlyings in another currency")


def _needed(market: Market, code: str | None, name: str, reader: Reader) -> object:
    path, value = market.currencies.field(code, name)
    if value is None:
        raise FieldError(("currency",), f"the market has no {name} for the currency {code or 'of the trade'}")
    return market.term(path, value, reader)


def _quanto(
    market: Market, name: str, model: Call[Model], code: str, paid: str, rate: object, reader: Reader
) -> Call[Model]:
    pair = market.currencies.pair(code, paid)
    if pair.fields.get("volatility") is None:
        raise FieldError(pair.path, f"a quanto needs the volatility of {pair.name}")
    path = (*pair.path, "volatility")
    correlation = market.matrix([name, pair.name], reader, stated=True)[0][1]
    arguments = {
        "model": model,
        "rate": rate,
        "fx_volatility": market.term(path, pair.fields["volatility"], reader),
        "correlation": -correlation if pair.inverted else correlation,
    }
    return Call(Quanto, arguments, _MODEL, lambda at: market.locate(path) if at[-1] == "fx_volatility" else None)


def _correlations(market: Market) -> Locator:
    return lambda path: market.locate(("market", "correlations")) if path[-1] == "correlation" else None
