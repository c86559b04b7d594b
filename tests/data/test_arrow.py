"""A column that Python cannot hold matters only where it is used, and is then named."""

import pandas as pd
import polars
import pyarrow
import pyarrow.parquet
import pytest

import rrdph_jax as rr
from rrdph_jax.cli.saved import csv_text
from rrdph_jax.data.files.tables import read_table
from rrdph_jax.models.setup import set_up

OUTCOMES = {"time": [1, 2, 3], "reward": [4, 5, 6]}
FAR_DATES = pyarrow.array([1, 2, 2**31 - 1], pyarrow.date32())
NOT_UTF8 = pyarrow.array([b"\xff", b"a", b"b"]).view(pyarrow.string())
COLUMNS = {
    "unknown zone": pyarrow.array([1, 2, 3], pyarrow.timestamp("s", "Mars/Olympus")),
    "far date": FAR_DATES,
    "far date as a category": FAR_DATES.dictionary_encode(),
    "not UTF-8": NOT_UTF8,
    "not UTF-8 as a category": NOT_UTF8.dictionary_encode(),
}


def sources(column, folder):
    table = pyarrow.table(OUTCOMES | {"odd": column})
    metadata = pyarrow.Table.from_pandas(pd.DataFrame(OUTCOMES | {"odd": None})).schema.metadata
    pyarrow.parquet.write_table(table, folder / "plain.parquet")
    pyarrow.parquet.write_table(table.replace_schema_metadata(metadata), folder / "pandas.parquet")
    yield from (folder / "plain.parquet", folder / "pandas.parquet")
    yield pd.DataFrame(OUTCOMES | {"odd": pd.arrays.ArrowExtensionArray(column)})
    if column is FAR_DATES:
        yield polars.from_arrow(table)


@pytest.mark.parametrize("name", COLUMNS)
def test_an_unreadable_column_is_named_where_it_is_used(name, tmp_path):
    for source in sources(COLUMNS[name], tmp_path):
        assert rr.read_observations(source).reward.tolist() == OUTCOMES["reward"]
        for role in ("time", "reward", "event", "weights", "exit"):
            with pytest.raises(rr.DataError, match="Column 'odd'"):
                rr.read_observations(source, **{role: "odd"})
        with pytest.raises(rr.DataError, match=r"Column 'odd' has cells of type .* cannot be read"):
            set_up(rr.IEM(2, "C(odd)"), source)


@pytest.mark.parametrize("name", ["unknown zone", "far date"])
def test_a_column_that_cannot_be_written_is_named(name, tmp_path):
    with pytest.raises(rr.DataError, match="Column 'odd'"):
        csv_text(read_table(next(sources(COLUMNS[name], tmp_path))))


def test_a_dict_may_hold_arrow_arrays_that_numpy_refuses():
    nanoseconds = pyarrow.array([1, 2, 3], pyarrow.time64("ns"))
    for column in (nanoseconds, NOT_UTF8):
        assert rr.read_observations(OUTCOMES | {"odd": column}).time.tolist() == OUTCOMES["time"]


def test_a_lazy_frame_that_fails_gives_its_cause():
    with pytest.raises(rr.DataError, match=r"cannot be computed .*nope"):
        rr.read_observations(polars.LazyFrame(OUTCOMES).with_columns(x=polars.col("nope")))
