"""The covariates of the margins, built alike in training and in prediction.

An *anomaly* is a driver less its mean at that place. The *level* is m, or without it the forecast.
The *excess* is the part of the forecast's anomaly that m does not explain: for gusts, mostly
showers. `docs/model.md` has a table of all covariates.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.readers.dates import calendar
from bayes_bivbr.margins.network import Neighbourhood, Network

Table = dict[str, Array]  # covariates by name, each (time, sites)

SEASON = ("season_sin", "season_cos")
HALF_SEASON = ("half_year_sin", "half_year_cos")
_FIELDS = ("m", "forecast")  # the drivers that are summarised over neighbourhoods
_UNSCALED = ("s", "member_spread", *_FIELDS)  # the drivers that grow with the wind
_STORM_QUANTILE = 0.99
_NEAR_SEASON = 15  # days
_LEAD_KNOTS = 4
_FOLLOW_THE_LEAD = ("m", "forecast", "forecast_near", "forecast_far", *SEASON)


_DERIVED = frozenset(
    {
        *(
            f"{name}_{reach}_{axis}"
            for name in _FIELDS
            for reach in ("near", "wide")
            for axis in ("east", "north")
        ),
        *("own_excess", "excess_near_spread", "excess_middle_spread", "windy_excess"),
        *("windy_excess_east", "windy_excess_north", "showery_contrast", "showery_spread"),
    }
)
# Every covariate that `build_table` can make of the built-in drivers.
NAMES = _DERIVED | {
    *(*_UNSCALED, "m_squared", *SEASON, *HALF_SEASON),
    *(f"{name}_{reach}" for name in _FIELDS for reach in ("near", "middle", "far", "wide")),
    *("lead", "lead_bend_1", "lead_bend_2", *(f"lead_{name}" for name in _FOLLOW_THE_LEAD)),
}


def is_of_the_forecast(name: str) -> bool:
    """Whether a covariate is made of the forecast maximum."""
    return any(word in name for word in ("forecast", "excess", "showery"))


@dataclass(frozen=True)
class Drivers:
    """The drivers on some days, at the sites of interest and at the network's stations."""

    times: Array
    leads: Array  # (time,) in hours, NaN where unknown
    xy: Array  # (sites, 2)
    own: Array  # (sites,) each site's place in the network, or -1
    at_sites: Mapping[str, Array]  # each (time, sites)
    at_stations: Mapping[str, Array]  # each (time, stations)


@dataclass(frozen=True)
class Covariates:
    """All covariates on some days.

    A log scale cannot be extrapolated: it would explode, or fall. So on a day that is windier than
    the network's storm level, its covariates are those of the same day calmed down to that level,
    and the scale then grows in proportion to the wind.
    """

    table: Table
    calmed: Table
    growth: Array  # (time,), at least 1

    def select(self, days: Array | slice, sites: Array | slice) -> "Covariates":
        """The covariates of some days and sites."""
        table, calmed = (
            {name: values[days][:, sites] for name, values in part.items()}
            for part in (self.table, self.calmed)
        )
        return Covariates(table, calmed, self.growth[days])


def _level(network: Network) -> str | None:
    return next((name for name in _FIELDS if name in network.climate), None)


def _network_mean(network: Network, drivers: Mapping[str, Array]) -> Array:
    """The level's mean over the network, as if no station were missing."""
    name = str(_level(network))
    anomaly = drivers[name] - network.climate[name]
    present = np.maximum(np.isfinite(anomaly).sum(axis=1), 1)
    return network.climate[name].mean() + np.nansum(anomaly, axis=1) / present


def days_from_season(network: Network, times: Array) -> Array:
    """How many days each time lies after (or, negative, before) the nearest day of training's."""
    dates = calendar(times)
    if dates is None or not len(network.season_days):
        return np.zeros(len(times))
    apart = (dates.day_of_year.to_numpy()[:, None] - network.season_days + 182) % 365 - 182
    return apart[np.arange(len(times)), np.abs(apart).argmin(axis=1)]


class _Builder:
    """Makes the covariates of some drivers, one group at a time."""

    def __init__(self, network: Network, drivers: Drivers) -> None:
        self.network, self.drivers = network, drivers
        self._around: dict[str, Neighbourhood] = {}
        self.anomalies = {
            name: drivers.at_stations[name] - climate for name, climate in network.climate.items()
        }
        self.own_anomalies: Table = {}
        self.table: Table = {"one": np.ones((len(drivers.times), len(drivers.xy)))}

    def around(self, reach: str) -> Neighbourhood:
        """The sites' neighbourhoods of one reach. On a map, each takes time."""
        if reach not in self._around:
            drivers = self.drivers
            self._around[reach] = Neighbourhood(self.network, drivers.xy, drivers.own, reach)
        return self._around[reach]

    @cached_property
    def _around_stations(self) -> Neighbourhood:
        return Neighbourhood(self.network, self.network.xy, np.arange(len(self.network.xy)), "near")

    def add_driver(self, name: str, fill: bool) -> None:
        """A driver. With `fill`, a gap becomes the site's mean plus its neighbours' anomaly."""
        near, climate, own = self.around("near"), self.network.climate[name], self.drivers.own
        usual = np.where(own >= 0, climate[own], near.mean(climate[None])[0])
        values = self.drivers.at_sites[name]
        if fill and np.isnan(values).any():
            values = np.where(np.isnan(values), usual + near.mean(self.anomalies[name]), values)
        self.table[name], self.own_anomalies[name] = values, values - usual

    def add_neighbourhoods(self, name: str, reaches: Collection[str]) -> None:
        """A driver's averages over the other stations."""
        anomaly = self.anomalies[name]
        for reach in reaches:
            mean = self.around(reach).mean(anomaly)
            self.table[f"{name}_{reach}"] = np.where(np.isnan(mean), self.own_anomalies[name], mean)

    def add_gradients(self, name: str) -> None:
        """A driver's slopes to the east and to the north, over the other stations."""
        anomaly = self.anomalies[name]
        if np.isnan(anomaly).any():
            anomaly = np.where(np.isnan(anomaly), self._around_stations.mean(anomaly), anomaly)
        for reach in ("near", "wide"):
            east, north = self.around(reach).gradients(np.nan_to_num(anomaly))
            self.table[f"{name}_{reach}_east"], self.table[f"{name}_{reach}_north"] = east, north

    def _excess(self, parts: Mapping[str, Array], suffix: str = "") -> Array:
        explained = self.network.excess_slope * parts[f"m{suffix}"] if "m" in parts else 0.0
        return parts[f"forecast{suffix}"] - explained

    def saturating(self) -> Table:
        """The quantities that enter through tanh, so that their products grow only linearly."""
        return {
            "windy": self.table[f"{_level(self.network)}_middle"],
            "showery": self._excess(self.table, "_middle"),
            "own_excess": self._excess(self.own_anomalies),
        }

    def add_products(self) -> None:
        """How far the excess can be trusted depends on how windy and how showery the day is."""
        table, level, raw = self.table, _level(self.network), self.saturating()
        soft = {name: np.tanh(raw[name] / width) for name, width in self.network.widths.items()}
        for reach in ("near", "middle"):
            spread = self.around(reach).spread(self._excess(self.anomalies))
            table[f"excess_{reach}_spread"] = np.nan_to_num(spread)
        table["own_excess"] = soft["own_excess"]
        table["windy_excess"] = soft["windy"] * raw["showery"]
        for axis in ("east", "north"):
            table[f"windy_excess_{axis}"] = soft["windy"] * self._excess(table, f"_wide_{axis}")
        contrast = self.own_anomalies[str(level)] - raw["windy"]
        table["showery_contrast"] = soft["showery"] * contrast
        table["showery_spread"] = soft["showery"] * table["excess_middle_spread"]

    def add_season(self, day_of_year: Array) -> None:
        """Yearly and half-yearly cycles. A day far outside training's takes the nearest inside."""
        apart = days_from_season(self.network, self.drivers.times)
        day = day_of_year - np.where(np.abs(apart) > _NEAR_SEASON, apart, 0)
        angle = 2 * np.pi * day[:, None] / 365.25 * self.table["one"]
        for cycles, (sine, cosine) in enumerate((SEASON, HALF_SEASON), 1):
            self.table[sine] = np.sin(cycles * angle)
            self.table[cosine] = np.cos(cycles * angle)

    def add_leads(self) -> None:
        """A line in the lead that may bend, and the lead's products with the main covariates."""
        leads = self.network.leads
        place = np.interp(self.drivers.leads, leads, np.linspace(0, 1, len(leads)))
        place = place[:, None] * self.table["one"]
        self.table["lead"] = place
        for number, knot in enumerate(np.linspace(0, 1, _LEAD_KNOTS)[1:-1], 1):
            self.table[f"lead_bend_{number}"] = np.maximum(place - knot, 0)
        for name in _FOLLOW_THE_LEAD:
            if name in self.table:
                self.table[f"lead_{name}"] = (place - 0.5) * self.own_anomalies.get(
                    name, self.table[name]
                )


def _with_neighbourhoods(
    network: Network, drivers: Drivers, fill: bool, reaches: Collection[str]
) -> _Builder:
    builder = _Builder(network, drivers)
    for name in network.climate:
        builder.add_driver(name, fill)
        if name in _FIELDS:
            builder.add_neighbourhoods(name, reaches)
    return builder


def build_table(
    network: Network, drivers: Drivers, fill: bool, needed: Collection[str] | None = None
) -> Table:
    """Every covariate that the drivers provide, or at least the `needed` ones."""
    # Gradients and products take most of the time, and they need every neighbourhood.
    is_plain = needed is not None and not _DERIVED & set(needed)
    endings = {name.rpartition("_")[2] for name in needed or ()}
    reaches = [reach for reach in network.bandwidths if reach in endings or not is_plain]
    builder = _with_neighbourhoods(network, drivers, fill, reaches)
    if "m" in network.climate:
        builder.table["m_squared"] = (builder.table["m"] - network.climate["m"].mean()) ** 2
    if (dates := calendar(drivers.times)) is not None:
        builder.add_season(dates.day_of_year.to_numpy())
    if len(network.leads) > 1:
        builder.add_leads()
    if is_plain:
        return builder.table
    for name in _FIELDS:
        if name in network.climate:
            builder.add_gradients(name)
    if network.widths:
        builder.add_products()
    return builder.table


def build(
    network: Network, drivers: Drivers, fill: bool, needed: Collection[str] | None = None
) -> Covariates:
    """The covariates, and those of the same days with storms calmed."""
    table = build_table(network, drivers, fill, needed)
    growth = np.ones(len(drivers.times))
    if np.isfinite(network.storm_level):
        growth = np.maximum(_network_mean(network, drivers.at_stations) / network.storm_level, 1)
    storms = growth > 1
    if not storms.any():
        return Covariates(table, table, growth)

    def calm(fields: Mapping[str, Array]) -> Table:
        return {
            name: values[storms] / (growth[storms, None] if name in _UNSCALED else 1.0)
            for name, values in fields.items()
        }

    calmer = replace(
        drivers,
        times=drivers.times[storms],
        leads=drivers.leads[storms],
        at_sites=calm(drivers.at_sites),
        at_stations=calm(drivers.at_stations),
    )
    calmed = {name: values.copy() for name, values in table.items()}
    for name, values in build_table(network, calmer, fill, needed).items():
        calmed[name][storms] = values
    return Covariates(table, calmed, growth)


def learn(network: Network, drivers: Drivers, from_zero: bool) -> Network:
    """The network with all that the covariates keep of the training days.

    Only for a quantity that is measured `from_zero` does "twice as windy" mean anything.
    """
    level, fields = _level(network), drivers.at_stations
    if (dates := calendar(drivers.times)) is not None:
        network = replace(network, season_days=np.unique(dates.day_of_year))
    network = replace(network, leads=np.unique(drivers.leads[np.isfinite(drivers.leads)]))
    if from_zero and level and np.nanmin(fields[level]) >= 0:
        storm_level = float(np.quantile(_network_mean(network, fields), _STORM_QUANTILE))
        network = replace(network, storm_level=storm_level or np.inf)
    if "forecast" not in fields:
        return network
    if "m" in fields:
        m, forecast = (fields[name] - network.climate[name] for name in _FIELDS)
        slope = np.nansum(m * forecast) / (np.nansum((m + 0 * forecast) ** 2) or 1.0)
        network = replace(network, excess_slope=float(slope))
    raw = _with_neighbourhoods(network, drivers, False, network.bandwidths).saturating()
    widths = {name: 1.5 * float(np.nanstd(values)) or 1.0 for name, values in raw.items()}
    return replace(network, widths=widths)
