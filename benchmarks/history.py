"""What a history of earlier errors buys. Each run sees only the days that were over before it.

python benchmarks/history.py [north] [steps] [growth] [autumn] [daily_run] [temperatures]
"""

import numpy as np
import xarray as xr
from common import dwd, fitted, run_parts, skill, target, timed, us_tmax

import bayes_bivbr as bb

MEMBERS = 100


def report(label: str, plain: dict, learnt: dict) -> None:
    rival = learnt["best_rivals"]["crps"]
    print(
        f"| {label} | {plain['crps']:.4f} | {learnt['crps']:.4f} | "
        f"{1 - learnt['crps'] / plain['crps']:+.1%} | {skill(learnt, rival)} against {rival} | "
        f"{learnt['coverage']:.1%} |",
        flush=True,
    )


def both(fit: bb.Fit, test: xr.Dataset, members: int) -> list[dict]:
    """The scores without a history, and with the scored period itself as one."""
    ensembles = (fit.predict(test, members, seed=2, history=own) for own in (None, test))
    return [bb.verify(ensemble, test) for ensemble in ensembles]


def north() -> None:
    train, test = dwd()
    plain, learnt = both(fitted("dwd-north", train), test, MEMBERS)
    report("DWD north", plain, learnt)
    target("CRPS", learnt["crps"], high=0.838)


def steps() -> None:
    """From some day on, observations are 2 m/s higher. How much of that do members still miss?"""
    train, test = dwd()
    fit = fitted("dwd-north", train)
    left: dict[str, list[float]] = {"one station": [], "all stations": []}
    for number, (_, year) in enumerate(test.groupby("time.year")):
        past = year.isel(time=slice(-91, None))
        today = past.isel(time=[-1])
        after = xr.DataArray(np.arange(91) >= 60, dims="time")
        plain = fit.predict(today, MEMBERS, seed=2, history=past)["ensemble"]
        one = np.arange(past.sizes["station"]) == 7 * number
        for name, chosen in zip(left, (one, one | True), strict=True):
            step = 2.0 * after * xr.DataArray(chosen, dims="station")
            stepped = past.assign(obs=past["obs"].copy(data=(past["obs"] + step).values))
            moved = fit.predict(today, MEMBERS, seed=2, history=stepped)["ensemble"] - plain
            left[name].append(1 - moved.isel(station=chosen).mean().item() / 2)
    for name, shares in left.items():
        target(f"share left after 30 days, {name}", np.mean(shares), high=0.5)
        target("  in the worst year", max(shares))


def growth() -> None:
    """From some day on, each error is half as large again. What do 90% intervals then cover?"""
    train, test = dwd()
    fit = fitted("dwd-north", train)
    mean = fit.predict(test, MEMBERS, seed=3)["ensemble"].mean("member").values
    grown = np.maximum(mean + 1.5 * (test["obs"].values - mean), 1)
    years = test["time"].dt.year.values
    day = np.arange(len(years)) - years.searchsorted(years) - 60  # since the change, each summer
    changed = test.assign(obs=test["obs"].copy(data=np.where(day[:, None] < 0, test["obs"], grown)))
    for name, history in {"without a history": None, "with one": changed}.items():
        ensemble = fit.predict(changed, MEMBERS, seed=2, history=history)
        for first in (0, 10, 20, 30):
            chosen = (day >= first) & (day < first + 10)
            coverage = bb.verify(ensemble.isel(time=chosen), changed)["coverage"]
            print(f"{name}, days {first + 1} to {first + 10}: {coverage:.1%}")


def autumn() -> None:
    """True forecasts one day ahead: two summer months train, and the next four are scored."""
    data = bb.read(us_tmax()[0], lead=24)
    for year in (2014, 2015):
        train = data.sel(time=slice(f"{year}-07", f"{year}-08"))
        test = data.sel(time=slice(f"{year}-09", f"{year}-12"))
        plain, learnt = both(fitted(f"us-tmax-summer-{year}", train, "quick"), test, MEMBERS)
        report(f"{year}, {plain['coverage']:.1%} covered without a history", plain, learnt)


def daily_run() -> None:
    train, test = dwd()
    fit = fitted("dwd-north", train)
    today, past = test.isel(time=[-1]), test.isel(time=slice(-91, -1))

    def seconds(history: xr.Dataset | None) -> float:
        return timed(lambda: fit.predict(today, MEMBERS, seed=2, history=history))[0]

    # In turn, so that a change in the machine's speed affects both alike.
    plain, learnt = np.median([(seconds(None), seconds(past)) for _ in range(31)], axis=0)
    print(f"one day: {plain:.2f} s, and {learnt:.2f} s with 90 days of history")
    target("ratio of the times", learnt / plain, high=1.5)


def temperatures() -> None:
    train, test = us_tmax()
    plain, learnt = both(fitted("us-tmax", train), test, 40)
    for lead, own in learnt["by_lead"].items():
        report(f"us-tmax, {lead} h", plain["by_lead"][lead], own)


if __name__ == "__main__":
    run_parts(north, steps, growth, autumn, daily_run, temperatures)
