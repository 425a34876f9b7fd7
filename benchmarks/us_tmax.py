"""True forecasts at seven lead times: trained before 1 September 2016, and scored on the rest.

python benchmarks/us_tmax.py [runs] [one_day] [separate]

`separate` fits the first, the middle and the last lead on their own, with short chains.
"""

from functools import cache

from common import fitted, run_parts, skill, target, us_tmax

import bayes_bivbr as bb


@cache
def run_scores() -> dict:
    train, test = us_tmax()
    return bb.verify(fitted("us-tmax", train).predict(test, 100, seed=2), test)


def alone(lead: float, model: str) -> dict:
    train, test = (bb.read(part, lead=lead) for part in us_tmax())
    return bb.verify(
        fitted(f"us-tmax-{lead:g}-{model}", train, model).predict(test, 100, seed=2), test
    )


def runs() -> None:
    scores = run_scores()
    print(scores)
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
    run_parts(runs, one_day, separate)
