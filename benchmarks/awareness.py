"""What parameter awareness buys: posterior against plug-in members, by length of training.

    python benchmarks/awareness.py

Each length is fitted on three separate stretches of days, with short chains.
"""

import warnings

import numpy as np
import xarray as xr
from common import dwd

import bayes_bivbr as bb
from bayes_bivbr.verification import scores, summary


def compare(label: str, train: xr.Dataset, test: xr.Dataset) -> None:
    obs = test["obs"].values
    for days in (30, 90, 360):
        crps, inside = np.zeros((2, 2, len(obs)))
        starts = np.linspace(0, train.sizes["time"] - days, 3).astype(int)
        for seed, start in enumerate(starts):
            fit = bb.fit(train.isel(time=slice(start, start + days)), "quick", seed)
            for plug_in in (0, 1):
                members = fit.predict(test, 50, seed, plug_in=bool(plug_in))["ensemble"].values
                low, high = scores.interval(members, 0.9)
                crps[plug_in] += bb.crps_ensemble(obs, members=members).mean(axis=1) / len(starts)
                inside[plug_in] += ((low <= obs) & (obs <= high)).mean(axis=1) / len(starts)
        gain = summary.skill_interval(*crps, summary.bootstrap_weights(len(obs)))
        print(
            f"| {label} | {days} | {crps[0].mean():.3f} | {crps[1].mean():.3f} "
            f"| {gain['skill']:+.1%} [{gain['low']:+.1%}, {gain['high']:+.1%}] | "
            f"{inside[0].mean():.1%} | {inside[1].mean():.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| data | days | CRPS | plug-in | gain | coverage | plug-in |")
    simulated = bb.simulated_gusts(20, 1940, members=1, seed=5)
    compare("simulated", simulated.isel(time=slice(1440)), simulated.isel(time=slice(1440, None)))
    training_years, evaluation_years = dwd()
    compare("DWD north", training_years, evaluation_years.isel(time=slice(None, None, 5)))
