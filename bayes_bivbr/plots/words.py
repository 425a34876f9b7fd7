"""Plain names for the keys of a verification."""

_FORECASTS = {
    "ensemble": "this ensemble",
    "regression_kriging": "regression kriging",
    "kriging": "kriging of EMOS's residuals",
    "raw": "raw forecast",
    "obs_gev": "GEV margins alone",
    "forecast_gev": "the forecast's own GEV",
    "brown_resnick": "Brown-Resnick, unconditional",
    "independent_days": "this ensemble with independent days",
}
_SCORES = {
    "crps": "CRPS",
    "coverage": "inside the 90% interval",
    "energy": "energy score",
    "variogram": "variogram score",
    "area_max_crps": "CRPS of the area maximum",
    "station_crps": "CRPS at a station",
    "station_coverage": "inside the 90% interval, at a station",
    "area_crps": "CRPS over the area",
    "area_coverage": "inside the 90% interval, over the area",
    "above_all_members": "observations above all members",
    "below_all_members": "observations below all members",
    "above_training_record": "values above their station's record in training",
    "below_training_record": "values below their station's lowest in training",
    "far_above_training_record": "values far above that record",
    "far_below_training_record": "values far below that lowest",
    "area_maximum_above_its_99%_quantile": "days whose area maximum passes its 99% quantile",
}
_AT_A_LEVEL = {
    "twcrps": "CRPS above {}",
    "brier": "Brier score at {}",
    "crps_high": "CRPS, forecast above {}",
    "bias_high": "mean error, forecast above {}",
    "values_above": "values above {}",
}


def unit_name(units: str | None) -> str:
    """Units as people write them."""
    usual = {"m s-1": "m/s", "m s**-1": "m/s", "km h-1": "km/h", "degC": "°C", "degF": "°F"}
    return usual.get(units or "", units or "")


def forecast_name(key: str) -> str:
    """Such as "local EMOS with a copula"."""
    name = key.replace("_", " ").replace("emos", "EMOS")
    name = name.replace("+copula", " with a copula").replace("+ecc", " with ECC")
    return _FORECASTS.get(key, name)


def score_name(key: str, units: str | None = None) -> str:
    """Such as "Brier score at 18 m/s"."""
    kind, _, level = key.rpartition("_")
    if kind in _AT_A_LEVEL:
        return _AT_A_LEVEL[kind].format(f"{level} {unit_name(units)}".strip())
    return _SCORES.get(key, key.replace("_", " "))


def capital(text: str) -> str:
    """With its first letter in upper case."""
    return text[:1].upper() + text[1:]
