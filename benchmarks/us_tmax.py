"""True forecasts at seven lead times: trained before 1 September 2016, and scored on the rest.

python benchmarks/us_tmax.py [runs] [steps] [one_day] [separate]

`separate` fits the first, the middle and the last lead on their own, with short chains.
"""

from functools import cache

import numpy as np
import xarray as xr
from common import fitted, run_parts, skill, target, us_tmax

import bayes_bivbr as bb


@cache
def run_ensemble() -> xr.Dataset:
    train, test = us_tmax()
    return fitted("us-tmax", train).predict(test, 100, seed=2)


@cache
def run_scores() -> dict:
    return bb.verify(run_ensemble(), us_tmax()[1])


def steps() -> None:
    """How a run's error changes from one lead to the next, in the members' standard deviations."""
    members = run_ensemble()["ensemble"]
    mean, sd = members.mean("member"), members.std("member")
    obs = us_tmax()[1]["obs"].reindex(time=np.unique(members["time"])).sel(time=members["time"])
    for name, values in {"members": members, "observations": obs}.items():
        changes = ((values - mean) / sd).diff("lead")
        levels = np.nanquantile(changes, [0.01, 0.05, 0.95, 0.99])
        print(f"the 1%, 5%, 95% and 99% quantiles of the {name}' steps: {levels.round(2)}")


def alone(lead: float, model: str) -> dict:
    train, test = (bb.read(part, lead=lead) for part in us_tmax())
    return bb.verify(
        fitted(f"us-tmax-{lead:g}-{model}", train, model).predict(test, 100, seed=2), test
    )


def runs() -> None:
    scores = run_scores()
    print(scores)
    for lead, own in scores["by_lead"].items():
        best = own["best_rivals"]
        skills = " | ".join(skill(own, best[score], score) for score in ("crps", "area_max_crps"))
        means = f"{own['crps']:.3f} | {own['crps_raw']:.2f}"
        print(f"| {lead} | {means} | {skills} | {own['coverage']:.1%} |")
    for place in ("station", "area"):
        for rival in ("independent_days", "full_emos+copula"):
            print(
                f"three days, {place}, against {rival}: "
                f"{skill(scores['windows'], rival, f'{place}_crps')}"
            )


def one_day() -> None:
    scores = alone(24, "default")
    for rival in ("obs_gev", "neighbourhood_emos", "full_emos"):
        target(f"CRPS, against {rival}", scores["crps"], high=scores["scores"][rival]["crps"])


def separate() -> None:
    shared = {float(lead): scores["crps"] for lead, scores in run_scores()["by_lead"].items()}
    for lead in (0, 72, 144):
        own = alone(lead, "quick")["crps"]
        target(f"CRPS at {lead} h, against a fit of its own", shared[lead], high=own)


if __name__ == "__main__":
    run_parts(runs, steps, one_day, separate)
