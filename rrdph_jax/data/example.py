"""The simulated tables that the manual uses."""

from pathlib import Path


def example_file(*, histories: bool = False) -> Path:
    """The path of `simulated_subscriptions.csv`, a made-up export of 800 subscribers.

    No real person is in it. Its columns are Customer, Plan, Fee, Months, Billed and Cancelled, and
    the dates Started and Stopped. The records of both files close on 2026-06-30.

    Args:
        histories: Gives `simulated_bills.csv` instead, with a row for each month of 300 customers.
            Its columns are Customer, Month, Plan, Billed, Cancelled and Date. The plan may change.

    Example:
        >>> pd.read_csv(rr.example_file()).shape
        (800, 8)
    """
    name = "simulated_bills.csv" if histories else "simulated_subscriptions.csv"
    return Path(__file__).with_name(name)
