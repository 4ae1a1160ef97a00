"""Write what `kla forecast` leaves in its folder. A series' name is data, so no program may read it as a command."""

import math
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import dates, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kla.forecast.forecaster import SIZES, Forecaster
from kla.forecast.series.panel import Series
from kla.forecast.storage import FILE, FORMAT
from kla.output import check_writable, resolve, sole_writer, staged_folder
from kla.sizes import refusing_too_much

MAX_PANELS = 12
_NAMES = "forecast.csv", "forecast.png", FILE, "effects.csv"


def check_folder(folder: Path, source: Path) -> None:
    """Fail before the work is done, and leave nothing behind."""
    folder = check_writable(folder)
    if any((folder / name).exists() and (folder / name).samefile(source.expanduser()) for name in _NAMES):
        raise ValueError(f"the results would overwrite {source}; choose another --out")
    if any((folder / name).exists() for name in _NAMES[:3]):  # they must be an earlier forecast's
        FORMAT.header(folder / FILE, f"the results would replace other files in {folder}, so choose another --out")


@refusing_too_much(SIZES)
def write_results(forecaster: Forecaster, folder: Path) -> list[Path]:
    forecast, state, folder = forecaster.predict(), forecaster._state, folder.expanduser()
    with sole_writer(resolve(folder) / FILE), staged_folder(folder) as stage:
        forecaster.save(stage)
        _write_csv(forecast, stage / "forecast.csv")
        with warnings.catch_warnings(), rc_context({"text.usetex": False}):
            warnings.filterwarnings("ignore", "Glyph")  # a script that the font lacks shows as boxes
            _plot(forecaster, forecast).savefig(stage / "forecast.png", dpi=110)
        if state.regressors:
            _write_csv(state.regressors.table(state.series, state.clock), stage / "effects.csv")
    if state.regressors:
        return [folder / name for name in _NAMES]
    stale = folder / "effects.csv"
    if stale.is_file() and stale.read_bytes().startswith(b"series,regressor,effect,"):  # of an earlier run
        stale.unlink()
    return [folder / name for name in _NAMES[:-1]]


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    names = {column: table[column].map(_as_text) for column in ("series", "regressor") if column in table}
    table.assign(**names).to_csv(path, index=False, encoding="utf-8", lineterminator="\n")


def _as_text(name: str) -> str:
    """Spreadsheets run a cell that starts like a formula, and some also start a cell after a semicolon or a tab."""
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[-+=@＝＋－＠])", r"\1'", name).replace("\r", " ")


def _plot(forecaster: Forecaster, forecast: pd.DataFrame) -> Figure:
    names = list(forecaster._state.series)[:MAX_PANELS]
    columns = 1 if len(names) < 4 else 2
    rows = math.ceil(len(names) / columns)
    figure = Figure((5 + 4.5 * columns, 1.8 + 2 * rows), layout="constrained")
    context = max(6 * forecaster.horizon, 60, min(2 * max(forecaster.seasons, default=0), 25 * forecaster.horizon))
    for i, name in enumerate(names):
        series, axes = forecaster._state.series[name], figure.add_subplot(rows, columns, i + 1)
        recent = series.steps > series.observed[0][-1] - context
        _draw(axes, series[recent], forecast[forecast["series"] == name])
        label = "".join(c if c.isprintable() else " " for c in name)
        axes.set_title(label if len(label) <= 60 else label[:59] + "…", loc="left", parse_math=False)
    total = len(forecaster._state.series)
    title = f"model: {forecaster.chosen}" + (f"; the first {len(names)} of {total:,} series" * (total > len(names)))
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False, title=title)
    return figure


def _draw(axes: Axes, history: Series, forecast: pd.DataFrame) -> None:
    past, future = history.times, pd.Index(forecast["time"])
    if isinstance(past, pd.DatetimeIndex):
        past, future = past.tz_localize(None), future.tz_localize(None)
        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    values = np.where(history.ignored, np.nan, history.values)
    axes.plot(past, values, ".-", color="0.2", linewidth=0.9, markersize=2, label="history")
    axes.plot(future, forecast["q0.5"], ".-", color="C0", markersize=2, label="median")
    for low, high, label, alpha in ("q0.1", "q0.9", "80%", 0.35), ("q0.025", "q0.975", "95%", 0.15):
        width = 8 if len(future) == 1 else 0  # a single step has no area
        axes.fill_between(future, forecast[low], forecast[high], color="C0", alpha=alpha, linewidth=width, label=label)
    axes.spines[["top", "right"]].set_visible(False)
