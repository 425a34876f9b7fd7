"""Which covariates the location and the log scale follow."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import filterfalse
from typing import NamedTuple

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.readers.dates import calendar
from bayes_bivbr.errors import listing
from bayes_bivbr.margins.covariates import HALF_SEASON, NAMES, SEASON, Table, is_of_the_forecast

_LEAST_MONTHS = 10  # with data, counted over all years
_LEAD = ("lead", "lead_bend_1", "lead_bend_2")
_GRADIENTS = tuple(
    f"{field}_{reach}_{axis}"
    for reach in ("wide", "near")
    for field in ("m", "forecast")
    for axis in ("east", "north")
)


@dataclass(frozen=True)
class Recipe:
    """The covariates of a location and of a log scale, in the order in which they are whitened."""

    loc: tuple[str, ...]
    scale: tuple[str, ...]

    def plus(self, names: tuple[str, ...]) -> "Recipe":
        """This recipe with further covariates in both parts."""
        return Recipe(self.loc + names, self.scale + names)

    def without(self, unwanted: Callable[[str], bool]) -> "Recipe":
        """This recipe less some covariates, in both parts."""
        return Recipe(*(tuple(filterfalse(unwanted, own)) for own in (self.loc, self.scale)))

    def available(self, table: Table, times: Array, further: Collection[str] = ()) -> "Recipe":
        """This recipe less the covariates that the data do not provide.

        A name must be in the table, a built-in covariate's or a `further` one that may be absent.
        """
        if unknown := {*self.loc, *self.scale} - {*table, *NAMES, *further}:
            raise ValueError(
                f"There is no covariate {listing(sorted(unknown))}. Check its spelling."
            )
        unseen = () if has_seasons(times) else (*SEASON, *HALF_SEASON)
        return self.without(lambda name: name not in table or name.endswith(unseen))


def has_seasons(times: Array) -> bool:
    """Whether the days can tell a yearly cycle from the weather of a few months."""
    dates = calendar(times)
    if dates is None or (dates[-1] - dates[0]).days < 300:
        return False
    months = (12 * dates.year + dates.month).nunique()
    return months >= _LEAST_MONTHS and dates.month.nunique() >= 3


_SPREADS = ("s", "member_spread")
_LEAD_SEASON = ("lead_season_sin", "lead_season_cos")
_LEAD_LOC = (*_LEAD, "lead_m", "lead_forecast", *_LEAD_SEASON)

# For the paper's normalisation, and for none.
PLAIN = Recipe(_LEAD, _LEAD)

# For the forecast's own margins by the route of regression, where no member depends on them.
BYSTANDER = Recipe(loc=("m", *SEASON, *_LEAD), scale=("m", *_LEAD))

# For the observations by the route of regression. The first stays where a trial cannot tell: its
# few further slopes shrink if they are useless, and in storms they are worth much.
REGRESSIONS = {
    "neighbourhood": Recipe(
        loc=(
            *("m", "forecast", "m_near", "forecast_near", "m_far", "forecast_far"),
            *(*_SPREADS, *SEASON, *_LEAD_LOC, "lead_forecast_far"),
        ),
        scale=("m", "forecast", "m_far", "forecast_far", *_SPREADS, *SEASON, *_LEAD),
    ),
    "local": Recipe(
        loc=("m", "forecast", *_SPREADS, *SEASON, *_LEAD_LOC),
        scale=("m", "forecast", *_SPREADS, *SEASON, *_LEAD),
    ),
    "full": Recipe(
        loc=(
            *("m", "forecast", "m_near", "forecast_near", "m_middle", "forecast_middle"),
            *("m_wide", "forecast_wide", *_SPREADS, *SEASON, *HALF_SEASON),
            *("excess_middle_spread", *_GRADIENTS, "windy_excess", "own_excess"),
            *("windy_excess_east", "windy_excess_north", "showery_contrast", "showery_spread"),
            *(*_LEAD_LOC, "lead_forecast_near", "lead_forecast_far"),
        ),
        scale=(
            *("m", "forecast", "m_middle", "forecast_middle", *_SPREADS, *SEASON),
            *("excess_middle_spread", "excess_near_spread", *_LEAD),
        ),
    ),
}


class Conditioning(NamedTuple):
    """The recipes of both components, by the route of conditioning."""

    obs: Recipe
    forecast: Recipe


def _is_of_the_stations_forecast(name: str) -> bool:
    return name.removeprefix("lead_") in ("forecast", "forecast_near", "own_excess")


_FULL = REGRESSIONS["full"]
_NEAR_MEAN = Recipe(
    loc=("m", "m_near", "m_far", *_SPREADS, *SEASON, *_LEAD, "lead_m"),
    scale=("m", "m_near", "m_far", *_SPREADS, "m_squared", *SEASON, *_LEAD),
)
_WHOLE_MEAN = _FULL.without(is_of_the_forecast)

# As in the paper, these margins follow the mean forecast, and conditioning does all the rest.
ON_THE_MEAN = {
    "near": Conditioning(_NEAR_MEAN, _NEAR_MEAN),
    "whole": Conditioning(_WHOLE_MEAN, _WHOLE_MEAN),
}

# These also follow the forecast's regional averages. Conditioning adds what is local in it.
ON_THE_REGION = Conditioning(
    obs=Recipe(_FULL.without(_is_of_the_stations_forecast).loc, _FULL.scale),
    forecast=Recipe(
        loc=(
            *("m", "m_near", "m_middle", "forecast_middle", "m_wide", "forecast_wide"),
            *(*_SPREADS, *SEASON, *_LEAD, "lead_m"),
        ),
        scale=("m", "m_middle", "forecast_middle", *_SPREADS, "excess_middle_spread", *_LEAD),
    ),
)
