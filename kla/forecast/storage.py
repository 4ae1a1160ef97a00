"""The file in which a forecaster is saved: a JSON description, and arrays."""

from dataclasses import asdict
from datetime import timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from kla.forecast.models.distribution import Calibration
from kla.forecast.models.network import ScratchNetwork
from kla.forecast.models.pretrained.model import Pretrained
from kla.forecast.models.structural import Structural
from kla.forecast.predictors import FittedPredictor, Predictor
from kla.forecast.regressors import Effects, Regressors
from kla.forecast.selection import ChosenModel
from kla.forecast.series.clock import StepClock
from kla.forecast.series.panel import Series
from kla.forecast.state import ForecastState
from kla.forecast.table.options import TableSchema
from kla.old_formats.forecaster import upgrade
from kla.output import resolve
from kla.storage import Description, Format

FILE = "forecaster.safetensors"
FORMAT = Format("forecaster", 3, "fit it again")  # version 3 holds only the calibration of the model in use
Arrays = dict[str, np.ndarray]


def write(folder: str | Path, arguments: Description, state: ForecastState, seen: dict[Path, str]) -> None:
    """`seen` has the checksums of the files that were read or written. One that has changed since is not replaced."""
    (plain, arrays), zones = _pack_model(state.selection.predictor, list(state.series)), {}
    for i, (name, one) in enumerate(state.series.items()):
        zones[name], arrays[f"values.{i}"] = _zone(one.times), one.values
        arrays[f"times.{i}"] = one.times.to_numpy() if zones[name] is None else one.times.asi8
        if one.ignored.any():
            arrays[f"wild.{i}"] = one.ignored
        if state.regressors.covariates:
            arrays[f"known.{i}"] = one.known
        if effects := state.regressors.effects.get(name):
            arrays |= {f"effects.{i}.{key}": array for key, array in effects._asdict().items()}
    plain |= {name: getattr(state, name) for name in ("seasons", "index", "fitted", "floor")}
    plain["regressors"] = {key: getattr(state.regressors, key) for key in ("covariates", "country", "holidays")}
    plain |= {"clock": asdict(state.clock), "layout": asdict(state.layout), "zones": zones}
    plain |= {"chosen": state.selection.name, "backtest": state.selection.scores.to_dict("tight")}
    tensors = {name: torch.from_numpy(np.require(array, requirements=["C", "W"])) for name, array in arrays.items()}
    path = resolve(Path(folder) / FILE)
    seen[path] = FORMAT.write(path, {"arguments": arguments, "state": plain}, tensors, seen.get(path))


def read(folder: str | Path) -> tuple[Description, ForecastState, dict[Path, str]]:
    """What `write` was given."""
    path = resolve(folder if resolve(folder).is_file() else Path(folder) / FILE)
    checksum, (saved, tensors) = FORMAT.header(path).get("sha256", ""), FORMAT.read(path)
    plain, arrays = upgrade(saved)["state"], {name: tensor.numpy() for name, tensor in tensors.items()}
    clock, regressors, series = StepClock(**plain["clock"]), Regressors(**plain["regressors"]), {}
    for i, (name, zone) in enumerate(plain["zones"].items()):
        numbers, values = arrays[f"times.{i}"], arrays[f"values.{i}"]
        times = pd.Index(numbers if zone is None else numbers.astype("datetime64[us]"))
        if zone not in (None, ""):
            times = times.tz_localize("UTC").tz_convert(zone if isinstance(zone, str) else timezone(timedelta(0, zone)))
        known = arrays.get(f"known.{i}", np.empty((len(values), 0)))
        ignored = arrays.get(f"wild.{i}", np.zeros(len(values), bool))
        series[name] = Series(times, clock.steps(times), values, known, ignored)
        if f"effects.{i}.mean" in arrays:
            regressors.effects[name] = Effects(*(arrays[f"effects.{i}.{key}"] for key in Effects._fields))
    scores = pd.DataFrame.from_dict(plain["backtest"], "tight")
    chosen = ChosenModel(plain["chosen"], _unpack_model(plain, arrays), scores)
    rest = plain["seasons"], chosen, plain["index"], plain["fitted"], regressors, plain["floor"]
    return saved["arguments"], ForecastState(series, clock, TableSchema(**plain["layout"]), *rest), {path: checksum}


def _zone(times: pd.Index) -> str | float | None:
    """A name, or an offset in seconds; "" for local times, and None for numbers."""
    if not isinstance(times, pd.DatetimeIndex):
        return None
    name = getattr(times.tz, "key", None) or getattr(times.tz, "zone", None)
    return "" if times.tz is None else name or times[-1].utcoffset().total_seconds()


def _pack_model(model: Predictor, names: list[str]) -> tuple[Description, Arrays]:
    if isinstance(model, Pretrained):  # with its weights, since a later release may ship others
        plain = {"pretrained": {key: getattr(model, key) for key in ("seasons", "days", "starts")}} | model.band_scales
        return plain, {f"model.{key}": tensor.numpy() for key, tensor in model.network.state_dict().items()}
    arrays = {f"model.{key}": array for key, array in model.model.weights.items()} if model.model else {}
    arrays |= {f"widening.{i}": model.widening_of(name) for i, name in enumerate(names)}
    return {"calibration": model.calibration._asdict()}, arrays


def _unpack_model(plain: Description, arrays: Arrays) -> Predictor:
    weights = {key.removeprefix("model."): array for key, array in arrays.items() if key.startswith("model.")}
    if "pretrained" in plain:
        scales = {key: plain[key] for key in ("stretch", "own_stretch")}
        return Pretrained(**plain["pretrained"], weights=weights, band_scales=scales)
    kind = ScratchNetwork if plain["chosen"] == "network" else Structural
    widening = {name: arrays[f"widening.{i}"] for i, name in enumerate(plain["zones"])}
    with torch.random.fork_rng(devices=[]):  # a network draws first weights
        model = kind(plain["seasons"], weights) if plain["index"] else None
    return FittedPredictor(model, plain["index"], Calibration(**plain["calibration"]), widening)
