"""Whether the members' losses hold, and what a large portfolio costs.

python benchmarks/losses.py [north] [storms] [scale]

The stations are the portfolio, each with the value 1. The curve is the cube of the gust's excess
over a threshold, in units of that threshold. No claims data stand behind it.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import (
    DISTRICTS,
    dwd,
    fitted,
    gain,
    peak_of,
    run_parts,
    skewed_emos_members,
    target,
    timed,
    winter_storms,
    with_a_gaussian_copula,
)

import bayes_bivbr as bb
from bayes_bivbr.rivals.members import baseline_members, copula_roots
from bayes_bivbr.verification import scores
from bayes_bivbr.verification.summary import bootstrap_weights

MEMBERS = 500


def cube(ratio: np.ndarray) -> np.ndarray:
    """A share cannot pass 1, which it reaches at twice the threshold."""
    return np.clip(ratio - 1, 0, 1) ** 3


def forecasts(fit: bb.Fit, train: xr.Dataset, test: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    ensemble, rng = fit.predict(test, MEMBERS, seed=2), np.random.default_rng(2)
    ours = ensemble["ensemble"].values
    yield "our members", ours
    for name, members in baseline_members(ensemble, copula_roots(ensemble), None, rng):
        if name.endswith("emos+copula"):
            yield name, np.maximum(members, 0)
    yield "skewed full_emos+copula", skewed_emos_members(fit, train, ensemble, MEMBERS)
    yield "our margins, Gaussian copula", with_a_gaussian_copula(fit, train, ours)
    yield "our margins, independent stations", rng.permuted(ours, axis=2)
    yield "our median", np.median(ours, axis=2, keepdims=True)
    yield "raw", test["forecast"].values.reshape(*ours.shape[:2], 1)


def ratio_of_sums(top: np.ndarray, bottom: np.ndarray, pattern: str) -> str:
    """With its 90% interval from blocks of days."""
    weights = bootstrap_weights(len(top))
    low, high = np.nanquantile((weights @ top) / (weights @ bottom), [0.05, 0.95])
    return f"{top.sum() / bottom.sum():{pattern}} [{low:{pattern}}, {high:{pattern}}]"


def inside(observed: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """Whether the loss ranks among the middle 90%. Ties, as on calm days, fall at random."""
    rng = np.random.default_rng(0)
    ranks = scores.ranks(observed, losses, np.zeros(len(observed)), rng)
    return abs((ranks + rng.uniform(size=len(ranks))) / (losses.shape[1] + 1) - 0.5) < 0.45


def study(fit: bb.Fit, train: xr.Dataset, test: xr.Dataset, quantile: float) -> None:
    """The threshold is each station's `quantile` in training."""
    thresholds = train["obs"].quantile(quantile, "time").values
    portfolio = pd.DataFrame({"station": test["station"], "value": 1.0, "threshold": thresholds})

    def loss_of(members: np.ndarray) -> np.ndarray:
        like = test["obs"].expand_dims(member=members.shape[2], axis=2)
        return bb.loss(like.copy(data=members).where(test["obs"].notnull()), portfolio, cube).values

    observed = loss_of(test["obs"].values[..., None])[:, 0]
    losses = {name: loss_of(members) for name, members in forecasts(fit, train, test)}
    crps = {name: bb.crps_ensemble(observed, members=own) for name, own in losses.items()}
    ones, worst = np.ones(len(observed)), np.argsort(losses["raw"][:, 0])[-len(observed) // 20 :]
    print(
        f"threshold: the {quantile:.0%} quantile; {(observed > 0).sum()} of {len(observed)} days "
        f"have a loss, and the costliest has {observed.max() / observed.sum():.0%} of it all"
    )
    print(
        "| forecast | CRPS | our gain | coverage | expected over observed | above the 99% quantile "
        "| the same three on the twentieth of days with the highest raw loss: gain, coverage, ratio"
    )
    for name, own in losses.items():
        has_spread = own.shape[1] > 1
        covered = inside(observed, own) * 1.0 if has_spread else 0 * ones
        cells = [
            ratio_of_sums(crps[name], ones, ".3g"),
            gain(crps["our members"], crps[name]),
            ratio_of_sums(covered, ones, ".1%"),
            ratio_of_sums(own.mean(axis=1), observed, ".2f"),
            f"{(observed > scores.interval(own, 0.98)[1]).sum()}",
        ]
        if len(days := np.sort(worst)) > 20:
            cells += [
                gain(crps["our members"][days], crps[name][days]),
                ratio_of_sums(covered[days], ones[days], ".0%"),
                ratio_of_sums(own.mean(axis=1)[days], observed[days], ".2f"),
            ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def north() -> None:
    train, test = dwd()
    study(fitted("dwd-north", train), train, test, 0.98)


def storms() -> None:
    """The 98% quantile of storms is nearly a record. Their median is more like that of all days."""
    train, test = winter_storms()
    for quantile in (0.5, 0.98):
        study(fitted("winter-storms", train), train, test, quantile)


def write_map(path: Path, members: int, side: int = 800) -> None:
    """One simulated day on as many cells as Germany has at 1 km."""
    rows, columns = np.indices((side, side)).reshape(2, -1)
    cells = {"grid_y": rows, "grid_x": columns, "lat": 47 + rows / 100, "lon": 5 + columns / 80}
    labels = np.array([f"cell_{r}_{c}" for r, c in zip(rows, columns, strict=True)], object)
    gusts = 25 + 5 * np.random.default_rng(0).standard_normal((1, side**2, members), "f")
    coords = {name: ("station", own) for name, own in cells.items()}
    coords |= {"station": labels, "time": pd.to_datetime(["2007-01-18"])}
    xr.DataArray(gusts, coords, ("time", "station", "member"), "ensemble").to_netcdf(path)


def write_portfolio(path: Path, addresses: int) -> None:
    """Simulated. Each address has a threshold of its own, so that none can be merged."""
    rng = np.random.default_rng(1)
    ranges = {"lat": (47.5, 54.5), "lon": (6, 14.5), "value": (1e5, 1e6), "threshold": (18, 24)}
    table = pd.DataFrame({name: rng.uniform(*ends, addresses) for name, ends in ranges.items()})
    table.round(5).to_csv(path, index_label="id")


def scale() -> None:
    """The whole command, from a CSV file and a netCDF file to its table."""
    seconds = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "curve.csv").write_text("ratio,share\n1,0\n1.5,0.1\n2,1\n")
        for addresses, members in ((500, 100), (1000, 100), (2000, 100), (1000, 200), (1000, 400)):
            write_map(folder / "e.nc", members)
            write_portfolio(folder / "p.csv", 1000 * addresses)
            words = ["loss", *(f"{name}/{own}" for own in ("e.nc", "p.csv", "curve.csv"))]
            words += ["-o", f"{name}/loss.csv"]
            for label, more in {"": [], ", by district": ["--areas", str(DISTRICTS)]}.items():
                if more and ((addresses, members) != (1000, 100) or not DISTRICTS.exists()):
                    continue
                script = f"from bayes_bivbr.cli.runner import run; assert not run({words + more})"
                took, memory = timed(lambda s=script: peak_of(s))
                seconds.setdefault((addresses, members), took)
                size = f"{1000 * addresses:,} addresses, {members} members{label}"
                target(f"{size}: {took:.1f} s; GB", memory, high=2)
    target("time for four times the addresses", seconds[2000, 100] / seconds[500, 100], high=4)
    target("time for four times the members", seconds[1000, 400] / seconds[1000, 100], high=4)


if __name__ == "__main__":
    run_parts(north, storms, scale)
