"""Forecast the series in a CSV, TSV, xlsx or Parquet file, with calibrated intervals."""

import argparse
import sys
from pathlib import Path

from kla.forecast.table.options import CHOICES, TableOptions


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="kla forecast", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a column for each series, or a long table with an id column")
    add("--horizon", type=int, required=True, metavar="N", help="the steps to forecast")
    add("--out", type=Path, default=Path("forecast"), metavar="DIR", help="for the results (default: forecast)")
    add("--covariates", nargs="+", metavar="COLUMN", help="known in advance; the rows with no value give their future")
    add("--holidays", metavar="COUNTRY", help="such as DE, or US-CA with a region")
    add("--floor", type=float, metavar="VALUE", help="no forecast lies below it")
    models = "auto", "pretrained", "network", "structural"
    add("--model", choices=models, default="auto", help="default: pretrained, and fine-tuned if a backtest gains")
    add("--steps", type=int, metavar="N", help="of the network's training, or of fine-tuning")
    add("--seed", type=int, default=0, help="default: 0")
    add("--skip-short", action="store_true", help="leave out series too short for the horizon")
    add = parser.add_argument_group("found from the file unless given").add_argument
    add("--time", nargs="+", metavar="COLUMN", help="the time, or none to count rows")
    add("--id", nargs="+", metavar="COLUMN", help="what names the series in a long table, or none")
    add("--columns", nargs="+", metavar="COLUMN", help="the values to forecast")
    add("--freq", help="the step, such as 15min, h, D, B, W, MS, QS or YS")
    add("--season", type=float, nargs="+", metavar="STEPS", help="such as 24 168, or 1 for none")
    add("--date-order", choices=CHOICES["date_order"], help="for dates such as 01/02/2024")
    add("--period", choices=CHOICES["period"], help="what the 03 counts in a time such as 202403")
    add("--timezone", metavar="ZONE", help="of local times, such as Europe/Berlin")
    add("--decimal", choices=CHOICES["decimal"], metavar="MARK", help="the decimal mark: . or ,")
    add("--header", type=int, metavar="ROW", help="the row of column names, or 0 for none")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--encoding", help="such as cp1252 or shift_jis")
    add = parser.add_argument_group("refused unless given").add_argument
    add("--duplicates", choices=CHOICES["duplicates"], help="merge values that share a time")
    add("--stray", choices=CHOICES["stray"], help="skip unreadable cells, and rows that lack a time or a covariate")
    add("--outliers", choices=CHOICES["outliers"], help="what to do with values such as 999, if they last or come last")
    arguments = vars(parser.parse_args(argv))

    from kla.forecast.forecaster import Forecaster
    from kla.forecast.report import check_folder, write_results

    file, out = arguments.pop("file"), arguments.pop("out")
    options = {name: arguments.pop(name) for name in (*vars(TableOptions()), "holidays", "floor")}
    forecaster = Forecaster(**arguments, progress=True)
    check_folder(out, file)
    paths = write_results(forecaster.fit(file, **options), out)
    encoding = sys.stdout.encoding or "utf-8"
    print(f"{forecaster}\nwrote {', '.join(map(str, paths))}".encode(encoding, "replace").decode(encoding))
    return 0
