"""How much a file or a flag may ask for. A release may raise these limits, and never lowers them."""

FILE_BYTES = 2**26
UNPACKED_BYTES = 2**28  # of a workbook
CELLS = 20_000_000
NESTING = 32
TRADES = 1_000_000
STEPS = 100_000
ASSETS = 1_000
PORTFOLIO_MEMBERS = 1_000
SURFACE_POINTS = 100_000
STEPS_TIMES_ASSETS = 1_000_000
STEPS_TIMES_CURVE_POINTS = 100_000_000
BOOK_NUMBERS = 50_000_000  # dates, correlations and points of surfaces, over all trades
YEARS = 200
PATHS = 2**30
REPLICATES = 2**12
SCENARIOS = 1_000


def at_most(what: str, count: float, limit: int) -> None:
    """Refuse a count that is past its limit."""
    if count > limit:
        shown = f"{count:,.0f}" if count < 10**18 else "more than 10^18"
        raise ValueError(f"too many {what}: {shown}, and the limit is {limit:,}")


def check_sampling(paths: int, replicates: int) -> None:
    """Refuse a run that would take too long to finish."""
    at_most("paths", paths, PATHS)
    at_most("replicates", replicates, REPLICATES)
