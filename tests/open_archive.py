"""Opens each folder of an archive with pandas and with DuckDB: open_archive.py ARCHIVE TICKS."""

import sys

import duckdb
import pandas as pd

archive, ticks = sys.argv[1], int(sys.argv[2])
frames = {}
for folder in ["readings", "results", "totals", "stocks", "alarms"]:
    frames[folder] = pd.read_parquet(f"{archive}/{folder}")
    counted = duckdb.sql(f"select count(*) from '{archive}/{folder}/*.parquet'").fetchall()
    assert counted == [(len(frames[folder]),)], folder

readings, results, totals = frames["readings"], frames["results"], frames["totals"]
assert len(readings) == 2 * ticks
assert not readings.duplicated(["time", "tag"]).any()
assert len(results) == ticks
assert results["time"].is_unique
assert str(results["time"].dt.tz) == "UTC"
assert not totals.duplicated(["every", "from", "name", "revision"]).any()
assert totals[totals["restated"]]["previous"].notna().any()
