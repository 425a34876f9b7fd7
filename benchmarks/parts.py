"""What each part of the method buys, on DWD north. `given.py` has the same for given observations.

python benchmarks/parts.py [routes] [copula] [skewed_emos] [awareness]
"""

from functools import cache

import numpy as np
import xarray as xr
from common import dwd, fitted, gain, run_parts, skewed_emos_members, with_a_gaussian_copula

import bayes_bivbr as bb
from bayes_bivbr.verification import scores

MEMBERS = 200
STORM = 20  # m/s in the raw forecast


@cache
def default_ensemble() -> xr.Dataset:
    train, test = dwd()
    return fitted("dwd-north", train).predict(test, MEMBERS, seed=2)


def by_day(members: np.ndarray) -> dict[str, np.ndarray]:
    """Each day's total of three scores."""
    test = dwd()[1]
    obs = test["obs"].values
    crps = bb.crps_ensemble(obs, members=members)
    return {
        "CRPS": crps.mean(axis=1),
        "storms": (crps * (test["forecast"].values.reshape(obs.shape) > STORM)).sum(axis=1),
        "area maximum": bb.crps_ensemble(obs.max(axis=1), members=members.max(axis=1)),
    }


def row(label: str, members: np.ndarray) -> None:
    """The default's gain over some other members."""
    ours, theirs = by_day(default_ensemble()["ensemble"].values), by_day(members)
    gains = " | ".join(f"{name} {gain(ours[name], theirs[name])}" for name in ours)
    print(f"| {label} | CRPS {theirs['CRPS'].mean():.4f} | {gains} |", flush=True)


def routes() -> None:
    """The default's members by regression are those of that route on its own."""
    train, test = dwd()
    ensemble = default_ensemble()
    row("regression alone", ensemble["ensemble"].values[..., ensemble["conditioned"] == 0])
    alone = fitted("dwd-conditioning", train, {"margins": {"route": "conditioning"}})
    row("conditioning alone", alone.predict(test, MEMBERS // 2, seed=2)["ensemble"].values)


def copula() -> None:
    train = dwd()[0]
    members = default_ensemble()["ensemble"].values
    row("a Gaussian copula", with_a_gaussian_copula(fitted("dwd-north", train), train, members))


def skewed_emos() -> None:
    train, test = dwd()
    fit = fitted("dwd-north", train)
    members = skewed_emos_members(fit, train, default_ensemble(), 500)  # as in `dwd.py`
    row("skewed EMOS", members)
    found = bb.verify(
        test["obs"].expand_dims(member=500, axis=2).copy(data=members), test, thresholds=[25]
    )
    print(f"CRPS of the area maximum: {found['scores']['ensemble']['area_max_crps']:.3f}")
    for name, own in found["tails"].items():
        print(f"{name}: {own['observed']}, of {own['expected']:.0f} expected")


def awareness() -> None:
    """Posterior draws against one central estimate. Each length has two stretches of training."""
    train, test = dwd()
    test = test.isel(time=slice(None, None, 5))
    obs = test["obs"].values
    for days in (30, 90, 360):
        crps, inside = np.zeros((2, 2, len(obs)))
        for seed, start in enumerate((0, train.sizes["time"] - days)):
            fit = bb.fit(train.isel(time=slice(start, start + days)), "quick", seed, progress=False)
            for plug_in in (0, 1):
                members = fit.predict(test, 100, seed, plug_in=bool(plug_in))["ensemble"].values
                low, high = scores.interval(members, 0.9)
                crps[plug_in] += bb.crps_ensemble(obs, members=members).mean(axis=1) / 2
                inside[plug_in] += ((low <= obs) & (obs <= high)).mean(axis=1) / 2
        coverage = f"coverage {inside[0].mean():.1%} against {inside[1].mean():.1%}"
        print(
            f"| {days} days | CRPS {crps[0].mean():.3f} | {gain(*crps)} | {coverage} |", flush=True
        )


if __name__ == "__main__":
    run_parts(routes, copula, skewed_emos, awareness)
