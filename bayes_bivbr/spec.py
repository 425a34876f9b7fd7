"""Model specs: what to fit, with which priors, and how to read the data."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.text import decode
from bayes_bivbr.errors import InputError
from bayes_bivbr.files import PathLike
from bayes_bivbr.settings import Settings


class Normal(Settings):
    """A normal prior."""

    mean: float
    sd: float = Field(gt=0)


class Priors(Settings):
    """Priors, on the scales that `models/default.toml` explains."""

    shape: Normal = Normal(mean=0, sd=0.2)
    loc: Normal = Normal(mean=0, sd=1.5)
    log_scale: Normal = Normal(mean=-0.7, sd=1.5)
    loc_slope: Normal = Normal(mean=0, sd=1)
    scale_slope: Normal = Normal(mean=0, sd=0.15)
    site_effect: Normal = Normal(mean=0, sd=0.3)
    loc_spread: Normal = Normal(mean=-1.2, sd=1)
    scale_spread: Normal = Normal(mean=-2.2, sd=0.8)
    slope_spread: Normal = Normal(mean=-3.3, sd=0.8)
    coupling: Normal = Normal(mean=0, sd=0.5)
    spatial_share: Normal = Normal(mean=0, sd=1.2)
    level_obs: Normal = Normal(mean=0, sd=1.5)
    level_forecast: Normal = Normal(mean=0, sd=1.5)
    common_share: Normal = Normal(mean=-0.5, sd=1.2)
    common_range: Normal = Normal(mean=0, sd=1)
    common_flattening: Normal = Normal(mean=0, sd=1)
    range: Normal = Normal(mean=0.3, sd=1)
    smoothness_obs: Normal = Normal(mean=-1.7, sd=1)
    smoothness_forecast: Normal = Normal(mean=-1.7, sd=1)
    correlation: Normal = Normal(mean=0.7, sd=1.2)
    offset_sd: Normal = Normal(mean=-0.7, sd=1.2)
    exponent: Normal = Normal(mean=-0.3, sd=1.3)
    anisotropy: Normal = Normal(mean=0, sd=0.4)


class MarginSpec(Settings):
    """The GEV margins."""

    normalisation: Literal["learned", "paper", "none"] = "learned"
    route: Literal["auto", "conditioning", "regression"] = "auto"
    covariates: tuple[str, ...] = ()
    lower_bound: float | None = None
    stray_probability: float = Field(1e-4, ge=0, le=0.1)
    min_days: int = Field(10, ge=5)
    adjust: bool = True
    blocks: int | None = Field(None, ge=6)


class DependenceSpec(Settings):
    """The Brown-Resnick process."""

    variogram: Literal["bivariate", "power"] = "bivariate"
    target: Literal["calibrated", "naive"] = "calibrated"
    blocks: int | None = Field(None, ge=16)
    max_pairs: int = Field(20_000, ge=100)


class SamplerSpec(Settings):
    """NUTS."""

    chains: int = Field(4, ge=1, le=64)
    draws: int | None = Field(None, ge=10, le=50_000)
    tune: int | None = Field(None, ge=50, le=50_000)
    target_accept: float = Field(0.84, gt=0.5, lt=1)
    max_depth: int | None = Field(None, ge=1, le=15)

    def for_size(self, stations: int, days: int) -> "SamplerSpec":
        """These settings with those that are unset filled in.

        The worst R-hat of a thousand station parameters needs 1,200 draws to stay below 1.01 by
        chance. Large data get fewer and shorter ones, to keep the time in bounds.
        """
        small = stations <= 300 and stations * days <= 250_000
        usual = zip(
            ("draws", "tune", "max_depth"), (1200, 250, 10) if small else (500, 200, 5), strict=True
        )
        return self.model_copy(update={name: getattr(self, name) or value for name, value in usual})


class Spec(Settings):
    """A whole model. The defaults are the default model."""

    method: Literal["bayesian", "classical"] = "bayesian"
    seed: int | None = Field(None, ge=0)
    nearest: int | None = Field(None, ge=0)
    margins: MarginSpec = MarginSpec()
    dependence: DependenceSpec = DependenceSpec()
    sampler: SamplerSpec = SamplerSpec()
    priors: Priors = Priors()
    data: ReadOptions = ReadOptions()

    @model_validator(mode="before")
    @classmethod
    def _classical_defaults(cls, values: Any) -> Any:
        if isinstance(values, Mapping) and values.get("method") == "classical":
            margins = values.get("margins", {})
            if isinstance(margins, Mapping):
                return {**values, "margins": {"normalisation": "paper", **margins}}
        return values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        learns = self.margins.normalisation == "learned" or self.margins.covariates
        if self.method == "classical" and learns:
            raise ValueError(
                'the classical method takes no covariates; set normalisation = "paper"'
            )
        return self

    @property
    def components(self) -> tuple[str, ...]:
        """The variables that the process models."""
        return ("obs", "forecast") if self.dependence.variogram == "bivariate" else ("obs",)


SpecLike = Spec | PathLike | Mapping[str, Any] | None


def built_in() -> dict[str, Path]:
    """The built-in specs by name. A wheel carries the checkout's `models` inside the package."""
    package = Path(__file__).parent
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_spec(model: SpecLike = None) -> Spec:
    """Read a spec from a built-in name, a TOML file, or a mapping with a TOML file's content."""
    if model is None or isinstance(model, Spec):
        return model or Spec()
    if isinstance(model, Mapping):
        return Spec.parse(model, "The spec")
    path = built_in().get(str(model), Path(model))
    if not path.is_file():
        raise InputError(
            f"The model '{model}' is neither a file nor one of {', '.join(built_in())}."
        )
    try:
        return Spec.parse(tomllib.loads(decode(path.read_bytes(), None, path.name)), str(model))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{model} is not valid TOML: {error}. Start from a file in models/."
        ) from None
