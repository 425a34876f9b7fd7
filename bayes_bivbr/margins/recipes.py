"""Which covariates the location and the log scale follow."""

from dataclasses import dataclass

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.readers.dates import calendar
from bayes_bivbr.margins.covariates import HALF_SEASON, SEASON, Table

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

    def available(self, table: Table, times: Array) -> "Recipe":
        """This recipe less the covariates that the data do not provide."""
        seasonal = has_seasons(times)

        def keep(name: str) -> bool:
            return name in table and (seasonal or not name.endswith((*SEASON, *HALF_SEASON)))

        return Recipe(tuple(filter(keep, self.loc)), tuple(filter(keep, self.scale)))


def has_seasons(times: Array) -> bool:
    """Whether the days can tell a yearly cycle from the weather of one season."""
    dates = calendar(times)
    return dates is not None and (dates[-1] - dates[0]).days >= 300 and dates.month.nunique() >= 3


_SPREADS = ("s", "member_spread")
_LEAD_SEASON = ("lead_season_sin", "lead_season_cos")
_LEAD_LOC = (*_LEAD, "lead_m", "lead_forecast", *_LEAD_SEASON)

# For the paper's normalisation, and for none.
PLAIN = Recipe(_LEAD, _LEAD)

# For the forecast's own margins, and for the observations' by the route of conditioning.
WITHOUT_FORECAST = Recipe(
    loc=("m", "m_near", "m_far", *_SPREADS, *SEASON, *_LEAD, "lead_m"),
    scale=("m", "m_near", "m_far", *_SPREADS, "m_squared", *SEASON, *_LEAD),
)

# For the forecast's own margins by the route of regression, where no member depends on them.
BYSTANDER = Recipe(loc=("m", *SEASON, *_LEAD), scale=("m", *_LEAD))

# For the observations by the route of regression, from the simplest to the fullest.
REGRESSIONS = {
    "local": Recipe(
        loc=("m", "forecast", *_SPREADS, *SEASON, *_LEAD_LOC),
        scale=("m", "forecast", *_SPREADS, *SEASON, *_LEAD),
    ),
    "neighbourhood": Recipe(
        loc=(
            *("m", "forecast", "m_near", "forecast_near", "m_far", "forecast_far"),
            *(*_SPREADS, *SEASON, *_LEAD_LOC, "lead_forecast_far"),
        ),
        scale=("m", "forecast", "m_far", "forecast_far", *_SPREADS, *SEASON, *_LEAD),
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
