"""Far from a reading, on real networks and from nothing: `python -m benchmarks.day DATA PART`.

\b
stand-ins  A fifth of the sensors go offline for 300 ticks, in three stretches of each
           recording, after up to 1,000 ticks. The rival copies the best-correlated sensor
           and adds their mean difference of the last day. It is given every reading.
forecasts  Every sensor reports, and the forecast is for three hours. The rival holds the last
           value. With statsforecast installed, its seasonal naive and AutoETS run too.
fill       30% of the sensors are empty in the second half of a table. The rival is a ridge
           regression on the others. Then the same with a model and only that half, and
           with all sensors silent for a day, twice.
"""

import importlib.util
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from benchmarks.real.sets import full_columns
from benchmarks.targets import TARGETS, recording
from gfs_stream import Controller, Policy, fill_readings, fit_model, read_readings
from gfs_stream.base.arrays import Floats
from gfs_stream.base.clock import clock_of
from gfs_stream.model.learning.draws import interpolated

SETS = ["molene", "house_temp", "house_humidity", "keti_humidity", "park_soil"]
WITH_A_DAY = [*SETS, "intel_temp", "keti_co2", "los_loop", "nw_fires_pm25"]
CONTROLS = ["none", "now", "ahead", "change", "max-error"]
_DAY = 86_400
_LEAD = 1000
_DEAD = 300


def rms(errors: Floats) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def coverage(errors: Floats, std: Floats) -> float:
    return float(np.mean((np.abs(errors) <= 1.96 * std)[~np.isnan(errors)]))


def played(
    table: Floats, step: float, control: str, target: float, learn: bool = True
) -> Iterator[Controller]:
    """The controller after each tick. A sensor is offline wherever `table` is empty."""
    options = {
        "none": {"control": "none"},
        "max-error": {"control": "change", "max_error": 2 * target},
    }.get(control, {"control": control, "target_error": target})
    count = table.shape[1]
    controller = Controller(
        None, Policy(tick=step, learn=learn, **options), ids=list(map(str, range(count)))
    )
    last, thresholds, due = np.zeros((3, count))
    for tick, row in enumerate(table):
        online = ~np.isnan(row)
        controller.set_availability(np.arange(count), online, gone=True)
        selection = controller.open_tick(tick)
        sends = online.copy()
        if control == "now":
            sends &= np.isin(np.arange(count), selection.nodes)
        elif control == "ahead":
            sends &= due <= tick
        elif control != "none":
            sends &= (np.abs(row - last) > thresholds) | (due <= tick)
            last[sends] = row[sends]
            thresholds[sends] = selection.thresholds[""]
            due[sends] = tick + selection.heartbeat
        controller.report(np.flatnonzero(sends), row[sends])
        if control == "ahead":
            due[sends] = [selection.next_report(n, {"": row[n]}) for n in np.flatnonzero(sends)]
        controller.close_tick()
        yield controller


def deaths(table: Floats) -> Iterator[tuple[Floats, Floats, np.ndarray]]:
    """Each stretch as it was and as it is heard, and the sensors that die in it."""
    starts = np.linspace(min(_LEAD, 0.4 * len(table)), len(table) - _DEAD, 3).astype(int)
    for seed, start in enumerate(starts):
        truth = table[max(start - _LEAD, 0) : start + _DEAD]
        dead = np.random.default_rng(seed).permutation(table.shape[1])[: round(table.shape[1] / 5)]
        heard = truth.copy()
        heard[-_DEAD:, dead] = np.nan
        yield truth, heard, dead


def copied(truth: Floats, dead: np.ndarray, day: int) -> Floats:
    whole = interpolated(truth)
    past = whole[:-_DEAD]
    likeness = np.nan_to_num(np.corrcoef(past.T)[dead], nan=-1)
    likeness[:, dead] = -2
    twins = likeness.argmax(axis=1)
    return whole[-_DEAD:, twins] + np.mean(past[-day:, dead] - past[-day:, twins], axis=0)


def stand_ins(data: Path, name: str, control: str) -> dict[str, float]:
    table, step = recording(data, name)
    parts = []
    for truth, heard, dead in deaths(table):
        fields = [each.fields[""] for each in played(heard, step, control, TARGETS[name])][-_DEAD:]
        values, std = np.swapaxes([(f.values[dead], f.std[dead]) for f in fields], 0, 1)
        real = truth[-_DEAD:, dead]
        parts.append([values - real, std, copied(truth, dead, round(_DAY / step)) - real])
    errors, std, rivals = np.concatenate(parts, axis=2)
    return {
        "error": rms(errors),
        "÷ rival's": rms(errors) / rms(rivals),
        "coverage": coverage(errors, std),
        "std ÷ error": rms(std) / rms(errors),
        "last std ÷ error": rms(std[-1]) / rms(errors),
    }


def forecasts(data: Path, name: str, control: str) -> dict[str, float]:
    """At most 30 nodes and 3,000 steps, from the middle. The first three days are not scored."""
    table, step = recording(data, name)
    table = table[max(len(table) // 2 - 1500, 0) :][:3000, :30]
    day = round(_DAY / step)
    ahead = day // 8
    origins = np.linspace(3 * day, len(table) - ahead - 1, 150).astype(int)
    # Where every sensor reports, a model would only fill the few gaps.
    controllers = played(table, step, control, TARGETS[name], learn=control != "none")
    outlooks = [
        controller.forecast([ahead])
        for tick, controller in enumerate(controllers)
        if tick in origins
    ]
    values, std = np.swapaxes([(each.values[0], each.std[0]) for each in outlooks], 0, 1)
    real = np.where(np.isnan(table[origins]), np.nan, table[origins + ahead])
    held = table[origins] - real
    figures = {
        "÷ holding": rms(values - real) / rms(held),
        "coverage": coverage(values - real, std),
    }
    if importlib.util.find_spec("statsforecast"):
        figures |= peers(table, origins, day, ahead, values)
    return figures


def peers(table: Floats, origins: np.ndarray, day: int, ahead: int, ours: Floats) -> dict:
    """On 5 nodes and every third origin. AutoETS takes seasons of up to 24 steps, so it gets the
    readings of each whole hour before the origin. It is fitted anew at every tenth of those."""
    from statsforecast.models import AutoETS, SeasonalNaive

    errors = []
    for node in range(5):
        for number, (origin, value) in enumerate(zip(origins[::3], ours[::3, node], strict=True)):
            past = interpolated(table[: origin + 1, [node]])[-2000:, 0]
            hourly = past[:: -(day // 24)][:336][::-1]
            if number % 10 == 0:
                ets = AutoETS(season_length=24).fit(hourly)
            naive = SeasonalNaive(day).forecast(past, ahead)["mean"][-1]
            guesses = [table[origin, node], value, naive, ets.forward(hourly, 3)["mean"][-1]]
            errors.append(np.array(guesses) - table[origin + ahead, node])
    errors = np.array(errors)
    held, *others = map(rms, errors[~np.isnan(errors).any(axis=1)].T)
    names = "ours on their part", "seasonal naive", "AutoETS"
    return {name: error / held for name, error in zip(names, others, strict=True)}


def fill(data: Path, name: str, _: str) -> dict[str, float]:
    """The first 4,000 steps, with three choices of sensors if there are under 20."""
    readings = full_columns(read_readings(data / name / "readings.csv"))
    readings = replace(readings, times=readings.times[:4000], values=readings.values[:4000])
    truth = readings.values
    half = len(truth) // 2
    count = truth.shape[1]
    model = fit_model(replace(readings, times=readings.times[:half], values=truth[:half]))
    parts = []
    for seed in range(3 if count < 20 else 1):
        dead = np.random.default_rng(seed).permutation(count)[: round(0.3 * count)]
        values = truth.copy()
        values[half:, dead] = np.nan
        whole = fill_readings(replace(readings, values=values))
        late = replace(readings, times=readings.times[half:], values=values[half:])
        modelled = fill_readings(late, model)
        estimates = [whole.values[half:], modelled.values, whole.std[half:], modelled.std]
        parts.append([each[:, dead] for each in (*estimates, truth[half:])])
        parts[-1].append(regressed(values, dead, half))
    whole, modelled, whole_std, modelled_std, real, rival = np.concatenate(parts, axis=2)

    silent = np.zeros(len(truth), bool)
    for start in len(truth) // 3, 2 * len(truth) // 3:
        silent[start : start + round(_DAY / clock_of(readings.times).step)] = True
    quiet = fill_readings(replace(readings, values=np.where(silent[:, None], np.nan, truth)))
    return {
        "÷ ridge": rms(whole - real) / rms((rival - real)[~np.isnan(whole)]),
        "coverage": coverage(whole - real, whole_std),
        "filled": np.mean(~np.isnan(whole)),
        "÷ ridge, with a model": rms(modelled - real) / rms((rival - real)[~np.isnan(modelled)]),
        "its coverage": coverage(modelled - real, modelled_std),
        "it filled": np.mean(~np.isnan(modelled)),
        "coverage in a silence": coverage((quiet.values - truth)[silent], quiet.std[silent]),
    }


def regressed(values: Floats, dead: np.ndarray, half: int) -> Floats:
    """On standardised readings, with a ridge of 0.01 a row."""
    own = interpolated(values[:half, dead])
    others = np.delete(interpolated(values), dead, axis=1)
    others = (others - others[:half].mean(axis=0)) / others[:half].std(axis=0)
    gram = others[:half].T @ others[:half] + 0.01 * half * np.eye(others.shape[1])
    return others[half:] @ np.linalg.solve(gram, others[:half].T @ own) + own.mean(axis=0)


PARTS = {"stand-ins": stand_ins, "forecasts": forecasts, "fill": fill}


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("part", type=click.Choice(list(PARTS)))
@click.option("--set", "names", multiple=True, type=click.Choice(WITH_A_DAY), help="Repeatable.")
@click.option("--control", type=click.Choice(CONTROLS), default="none", help="Who reports.")
def main(data: Path, part: str, names: tuple[str, ...], control: str) -> None:
    for number, name in enumerate(names or (WITH_A_DAY if part == "forecasts" else SETS)):
        figures = PARTS[part](data, name, control)
        if not number:
            click.echo(f"| Set | {' | '.join(figures)} |\n" + "|---" * (len(figures) + 1) + "|")
        click.echo(f"| {name} | {' | '.join(f'{value:.3g}' for value in figures.values())} |")


if __name__ == "__main__":
    main()
