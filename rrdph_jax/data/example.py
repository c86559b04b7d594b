"""The simulated table that the manual uses."""

from pathlib import Path


def example_file() -> Path:
    """The path of `simulated_subscriptions.csv`, a made-up export of 800 subscribers.

    No real person is in it. Its columns are Customer, Plan, Fee, Months, Billed and Cancelled.

    Example:
        >>> pd.read_csv(rr.example_file()).shape
        (800, 6)
    """
    return Path(__file__).with_name("simulated_subscriptions.csv")
