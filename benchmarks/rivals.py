"""A neural network and gradient-boosted trees on DWD north, with every input that the model gets.

    pip install -e ".[rivals]" && python benchmarks/rivals.py

Both give a logistic law, stop early on the training years 2005 and 2013, and get a Gaussian copula
from their residuals there. The network follows Rasp and Lerch (2018).
"""

import copy

import lightgbm
import numpy as np
import torch
import xarray as xr
from common import dwd, run_parts
from scipy.special import logit, ndtr

import bayes_bivbr as bb
from bayes_bivbr.data.normalise import drivers
from bayes_bivbr.data.rows import row_leads
from bayes_bivbr.fitting.training import training_data
from bayes_bivbr.margins import covariates
from bayes_bivbr.margins.layout import Layout
from bayes_bivbr.rivals.copula import fit_copula

STOPPING_YEARS, SEEDS, MEMBERS = (2005, 2013), 5, 500
Law = tuple[np.ndarray, np.ndarray]  # location and scale of each case


def inputs(layout: Layout, data: xr.Dataset) -> np.ndarray:
    """(cases, inputs): all the model's covariates, the site's, and last the station's number."""
    fields = drivers(data)
    network = layout.network
    own = np.arange(len(layout.labels))
    given = covariates.Drivers(
        data["time"].values, row_leads(data), network.xy, own, fields, fields
    )
    table = covariates.build_table(network, given, fill=True)
    ones = table.pop("one")
    anomalies = [fields[name] - usual for name, usual in network.climate.items()]
    sites = [ones * column for column in (*network.xy.T, *layout.site_values.T[1:], own)]
    return np.stack([*table.values(), *anomalies, *sites], axis=2).reshape(ones.size, -1)


class Network(torch.nn.Module):
    def __init__(self, inputs: int, stations: int) -> None:
        super().__init__()
        self.station = torch.nn.Embedding(stations, 10)
        linear, relu = torch.nn.Linear, torch.nn.ReLU
        self.layers = torch.nn.Sequential(
            linear(inputs + 10, 64), relu(), linear(64, 32), relu(), linear(32, 2)
        )
        torch.nn.init.normal_(self.station.weight, std=0.1)

    def forward(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        out = self.layers(torch.cat([x[:, :-1], self.station(x[:, -1].long())], dim=1))
        return out[:, 0], torch.nn.functional.softplus(out[:, 1] - 1)

    def crps(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        loc, scale = self(x)
        z = (y - loc) / scale
        return (scale * (z - 2 * torch.nn.functional.logsigmoid(z) - 1)).mean()


def trained_network(x: torch.Tensor, y: torch.Tensor, stop: np.ndarray, seed: int) -> Network:
    torch.manual_seed(seed)
    network = Network(x.shape[1] - 1, int(x[:, -1].max()) + 1)
    rows = torch.tensor(np.flatnonzero(~stop))
    optimiser, history = torch.optim.Adam(network.parameters(), 1e-3), []
    while len(history) < 5 or np.argmin(history) >= len(history) - 5:
        for batch in rows[torch.randperm(len(rows))].split(512):
            optimiser.zero_grad()
            network.crps(x[batch], y[batch]).backward()
            optimiser.step()
        history.append(network.crps(x[stop], y[stop]).item())
        if history[-1] == min(history):
            best = copy.deepcopy(network)
    return best


def network(x: np.ndarray, y: np.ndarray, stop: np.ndarray, wanted: np.ndarray) -> Law:
    centre = np.append(x.mean(axis=0)[:-1], 0)
    spread = np.append(x.std(axis=0)[:-1], 1)
    known, new = (torch.tensor((own - centre) / spread).float() for own in (x, wanted))
    standard = torch.tensor((y - y.mean()) / y.std()).float()
    laws = [trained_network(known, standard, stop, seed)(new) for seed in range(SEEDS)]
    loc, scale = np.mean([[part.detach().numpy() for part in law] for law in laws], axis=0)
    return y.mean() + y.std() * loc, y.std() * scale


def boosted(
    x: np.ndarray, y: np.ndarray, stop: np.ndarray, wanted: np.ndarray, objective: str
) -> np.ndarray:
    """Trees at `wanted`. They cannot extrapolate, so the location starts from a linear fit."""
    design = [np.column_stack([np.ones(len(own)), own[:, :-1]]) for own in (x, wanted)]
    slopes = np.linalg.lstsq(design[0][~stop], y[~stop])[0] * (objective == "huber")
    rest = y - design[0] @ slopes
    learn, check = (
        lightgbm.Dataset(x[rows], rest[rows], categorical_feature=[x.shape[1] - 1])
        for rows in (~stop, stop)
    )
    settings = {
        "objective": objective,
        "alpha": 2,
        "learning_rate": 0.05,
        "min_data_in_leaf": 100,
        "feature_fraction": 0.5,
        "seed": 1,
        "verbose": -1,
    }
    trees = lightgbm.train(
        settings, learn, 2000, [check], callbacks=[lightgbm.early_stopping(50, verbose=False)]
    )
    return design[1] @ slopes + trees.predict(wanted)


def trees(x: np.ndarray, y: np.ndarray, stop: np.ndarray, wanted: np.ndarray) -> Law:
    """The scale follows the absolute errors, and is sized on the years that were held back."""
    both = np.vstack([x, wanted])
    loc = boosted(x, y, stop, both, "huber")
    error = np.abs(y - loc[: len(y)]) + 1e-3
    size = boosted(x, error, stop, both, "gamma")
    factor = (error / size[: len(y)])[stop].mean() / np.log(4)  # a logistic law's mean error
    return loc[len(y) :], factor * size[len(y) :]


def north() -> None:
    train, test = dwd()
    layout, stations = training_data(train, bb.Spec()).layout, train.sizes["station"]
    x, y = inputs(layout, train), train["obs"].values.ravel()
    stop = np.repeat(train["time"].dt.year.isin(STOPPING_YEARS).values, stations)
    held = stop.sum() // stations
    for rival in (network, trees):
        law = rival(x, y, stop, np.vstack([x[stop], inputs(layout, test)]))
        loc, scale = (part.reshape(-1, stations) for part in law)
        residuals = (y[stop].reshape(held, stations) - loc[:held]) / scale[:held]
        root = np.linalg.cholesky(fit_copula(residuals, layout.network)[1])
        noise = root @ np.random.default_rng(2).normal(size=(*test["obs"].shape, MEMBERS))
        members = np.maximum(loc[held:, :, None] + scale[held:, :, None] * logit(ndtr(noise)), 0)
        ensemble = test["obs"].expand_dims(member=MEMBERS, axis=2).copy(data=members)
        print(f"\n{rival.__name__}\n{bb.verify(ensemble, test, thresholds=[20, 25])}", flush=True)


if __name__ == "__main__":
    run_parts(north)
