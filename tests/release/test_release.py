"""What each release documents still works, with the same meaning and the same prices.

`scripts/tools/record_release.py` wrote each one's `record.json` and `files`. A number that is shown to be wrong gets
its true value in `corrections.py`.
"""

import csv
import functools
import inspect
import json

import numpy as np
import pytest
import recording
from corrections import CORRECTIONS, Correction

import jaxqmc as jq
from jaxqmc._cli.main import main

RECORDS = {path.parent.name: json.loads(path.read_text()) for path in sorted(recording.FOLDER.glob("*/record.json"))}
# An error bar from 16 replicates is itself uncertain by 18%, and by more where their law has long tails. A call's is
# compared with a mean over eight keys. A result file holds one run, so there both sides are uncertain.
GROWTH, GROWTH_IN_A_FILE = 2.5, 4
# This book meets its loose tolerance with a quarter of the release's paths.
GROWTH_FROM_FEWER_PATHS = {"load-book": 4 * GROWTH}
# The relative accuracy of numbers that are not sampled.
ROUNDING = 1e-11
POSITIONAL = ("positional_only", "positional_or_keyword")
# These took the sampling keywords of `price` as **keywords.
SAMPLING = ["paths", "replicates", "key", "points", "mesh", "block_size", "progress"]
PASSED_ON = {"greeks": [*SAMPLING, "tolerance", "max_paths"], "convergence": SAMPLING}


def files(release):
    return recording.FOLDER / release / "files"


def each_of(section, is_slow=lambda name, entry: False):
    """The release and the name of each entry."""
    return pytest.mark.parametrize(
        ("release", "name"),
        [
            pytest.param(release, name, marks=[pytest.mark.slow] * is_slow(name, entry))
            for release, record in RECORDS.items()
            for name, entry in record[section].items()
        ],
    )


def assert_contains(today, recorded, place=""):
    """`today` may have more keys than `recorded`, at any depth, and is otherwise the same."""
    if isinstance(recorded, dict):
        for name, item in recorded.items():
            assert name in today, f"{place} has lost {name}"
            assert_contains(today[name], item, f"{place}.{name}")
    elif isinstance(recorded, list):
        assert isinstance(today, list) and len(today) == len(recorded), f"{place} was {recorded}, and is {today}"
        for index, pair in enumerate(zip(today, recorded, strict=True)):
            assert_contains(*pair, f"{place}[{index}]")
    else:
        expected = pytest.approx(recorded, rel=1e-14, nan_ok=True) if isinstance(recorded, float) else recorded
        assert today == expected, f"{place} was {recorded!r}, and is {today!r}"


def assert_old_calls_bind(function, recorded):
    today = {name: (position, *rest) for position, (name, *rest) in enumerate(recording.signature(function))}
    named = [parameter for parameter in recorded if not parameter[1].startswith("var_")]
    for position, (name, kind, *default) in enumerate(named):
        assert name in today, f"{name} is gone"
        new_position, new_kind, *new_default = today[name]
        assert new_kind in (kind, "positional_or_keyword"), f"{name} was {kind}, and is {new_kind}"
        assert kind not in POSITIONAL or new_position == position, f"{name} has moved"
        if default:
            assert_contains(new_default, default, f"the default of {name}")
    for name in today.keys() - {parameter[0] for parameter in named}:
        _, kind, *default = today[name]
        assert default or kind.startswith("var_"), f"the new parameter {name} has no default"


def assert_same_number(place, value, stderr, recorded, growth=GROWTH, corrections=CORRECTIONS):
    """`recorded` has a `value`, and a `stderr` or a `spread` over keys unless nothing was sampled."""
    expected = np.asarray(recorded["value"])
    assert np.shape(value) == expected.shape, place
    rounding = ROUNDING * (abs(expected).max() or 1)
    error = np.asarray(recorded.get("stderr", recorded.get("spread", 0)))
    if "stderr" in recorded:
        assert np.all(stderr <= growth * error + rounding), f"{place}: the error was {error}, and is {stderr}"
    else:
        stderr = error
    if place in corrections:
        expected, error, _ = corrections[place]
    close = abs(value - np.asarray(expected)) <= 4 * np.hypot(stderr, error) + rounding
    assert np.all(close), f"{place} was {expected} ± {error}, and is {value} ± {stderr}"


@each_of("names")
def test_a_public_name_keeps_its_signature_and_members(release, name):
    *path, last = name.split(".")
    module = functools.reduce(getattr, path, jq)
    assert last in module.__all__
    item, recorded = getattr(module, last), RECORDS[release]["names"][name]
    if "signature" in recorded:
        assert_old_calls_bind(item, recorded["signature"])
    if name in PASSED_ON:
        inspect.signature(item).bind(None, None, **dict.fromkeys(PASSED_ON[name]))
    for base in recorded.get("bases", []):
        assert base in [each.__name__ for each in item.__mro__]
    for member, signature in recorded.get("members", {}).items():
        assert hasattr(item, member) or member in recording.fields(item), f"{name} has lost {member}"
        if signature is not None:
            assert_old_calls_bind(getattr(item, member), signature)


@each_of("flags")
def test_a_command_keeps_its_flags(release, name):
    today = recording.flags()[name]
    for flag, recorded in RECORDS[release]["flags"][name].items():
        assert flag in today
        assert (today[flag]["takes_value"], today[flag]["default"]) == (recorded["takes_value"], recorded["default"])
        assert not today[flag]["choices"] or set(today[flag]["choices"]) >= set(recorded["choices"]), flag


@each_of("books")
@pytest.mark.filterwarnings("ignore:the column 'generation' is ignored")
def test_an_example_file_means_the_same(release, name):
    assert_contains(recording.describe(jq.load_book(files(release) / name)), RECORDS[release]["books"][name], name)


@functools.cache
def variables(release):
    return recording.namespace("\n".join(RECORDS[release]["prelude"]), files(release))


@each_of("calls", lambda name, call: call["slow"])
def test_a_documented_call_gives_the_same_numbers(release, name):
    call = RECORDS[release]["calls"][name]
    today = recording.evaluate(call["code"], variables(release))
    for part, recorded in call["parts"].items():
        assert_same_number((name, part), *today[part], recorded, GROWTH_FROM_FEWER_PATHS.get(name, GROWTH))


def read_results(path):
    """The keys around the results, or the columns, and one dict for each trade."""
    if path.suffix == ".json":
        document = json.loads(path.read_text(encoding="utf-8"))
        assert document["version"] == 1
        return list(document), document["results"]
    with path.open(newline="", encoding="utf-8") as file:
        reader = csv.DictReader(file)
        words = ("id", "method", "warning", "error")
        rows = [
            {name: cell if name in words else json.loads(cell) for name, cell in row.items() if cell} for row in reader
        ]
        return reader.fieldnames, rows


@each_of("results", lambda name, run: not name.startswith("mixed"))
def test_a_result_file_keeps_its_keys_and_prices(release, name, tmp_path):
    run = RECORDS[release]["results"][name]
    output = ["--output", str(tmp_path / name), "--no-cache", "--no-progress"]
    assert main(["price", str(files(release) / run["book"]), *run["options"], *output]) == run["status"]
    (keys, rows), (old_keys, old_rows) = read_results(tmp_path / name), read_results(files(release) / name)
    assert [key for key in keys if key in old_keys] == old_keys
    for row, old in zip(rows, old_rows, strict=True):
        assert {key: type(row.get(key)) for key in old} == {key: type(value) for key, value in old.items()}
        same = {"id", "replicates", "converged", *([] if "--tolerance" in run["options"] else ["paths"])}
        assert_contains(row, {key: old[key] for key in same & old.keys()})
        for column in old.keys() & {"price", "delta", "gamma", "vega", "rho", "theta"}:
            error = "stderr" if column == "price" else f"{column}_stderr"
            recorded = {"value": old[column], "stderr": old[error]}
            assert_same_number((name, old["id"], column), row[column], row[error], recorded, GROWTH_IN_A_FILE)


def test_corrections_name_recorded_numbers_and_give_reasons():
    places = set()
    for release, record in RECORDS.items():
        places |= {(name, part) for name, call in record["calls"].items() for part in call["parts"]}
        for name in record["results"]:
            places |= {(name, row["id"], key) for row in read_results(files(release) / name)[1] for key in row}
    assert ("heston-barrier", "result") in places and ("exotics.results.json", "heston-asian", "price") in places
    assert CORRECTIONS.keys() <= places
    assert all(correction.reason for correction in CORRECTIONS.values())


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (lambda a, *, c=2: 0, "b is gone"),
        (lambda a, new=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b was positional_or_keyword"),
        (lambda a, b=1, *, c=3: 0, "default of c"),
        (lambda a, b, *, c=2: 0, "default of b"),
        (lambda a, b=1, *, c=2, new: 0, "new has no default"),
    ],
)
def test_a_changed_signature_is_noticed(changed, message):
    recorded = recording.signature(lambda a, b=1, *, c=2: 0)
    assert_old_calls_bind(lambda a, b=1, new=0, *, newer=0, c=2: 0, recorded)
    with pytest.raises(AssertionError, match=message):
        assert_old_calls_bind(changed, recorded)


def test_a_changed_price_is_noticed_until_it_is_corrected():
    place, recorded = ("call", "result"), {"value": 5.0, "stderr": 0.01}
    assert_same_number(place, 5.05, 0.01, recorded)
    with pytest.raises(AssertionError, match="the error was"):
        assert_same_number(place, 5.0, 0.03, recorded)
    with pytest.raises(AssertionError, match=r"was 5\.0 ±"):
        assert_same_number(place, 5.1, 0.01, recorded)
    corrections = {place: Correction(5.1, 0, "an example")}
    assert_same_number(place, 5.1, 0.01, recorded, corrections=corrections)
    with pytest.raises(AssertionError, match=r"was 5\.1 ±"):
        assert_same_number(place, 5.0, 0.01, recorded, corrections=corrections)
