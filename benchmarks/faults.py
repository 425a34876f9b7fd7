"""How often a faulty report is caught, and how often a true one is taken for a fault.

python benchmarks/faults.py
"""

import warnings

import numpy as np
import xarray as xr
from common import dwd, winter_storms

import bayes_bivbr as bb

TURNS = 10  # in each, a tenth of the stations are dead


def is_taken(fit: bb.Fit, days: xr.Dataset, reports: xr.DataArray) -> xr.DataArray:
    ensemble = fit.predict(days, 1, seed=1, given=reports.to_dataset(name="obs"))
    return ensemble["given"].astype(bool)


def study(name: str, train: xr.Dataset, test: xr.Dataset) -> None:
    fit, obs = bb.fit(train, "quick", seed=1, progress=False), test["obs"]
    turn = xr.DataArray(np.arange(test.sizes["station"]) % TURNS, dims="station")
    caught = xr.zeros_like(obs, bool)
    for number in range(TURNS):
        dead = (turn == number) & obs.notnull()
        caught |= dead & ~is_taken(fit, test, obs.where(~dead, 0))
    print(f"{name}: {obs.count().item():,} reports")
    print(
        f"  true ones that became gaps: {(obs.notnull() & ~is_taken(fit, test, obs)).sum().item()}"
    )
    for least in (0, 10, 20):
        share = caught.where(obs > least).mean().item()
        print(f"  zeros caught where the true gust was above {least} m/s: {share:.1%}")
    day, place = np.indices(obs.shape)
    one_a_day = obs.notnull() & (place == day % obs.shape[1])
    caught = ~is_taken(fit, test, obs.where(~one_a_day, 3 * obs))
    print(f"  lone readings of three times the gust caught: {caught.where(one_a_day).mean():.1%}")
    lost = ~is_taken(fit, test, 2 * obs)
    print(f"  gaps where all gusts are doubled: {lost.where(obs.notnull()).mean():.2%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    study("Winter storms", *winter_storms())
    study("DWD north", *dwd())
