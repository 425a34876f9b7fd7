"""Model specs: what to fit, with which priors, and how to read the data."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, create_model, field_validator, model_validator

from bayes_bivbr._utils.files import PathLike
from bayes_bivbr._utils.settings import Normal, Settings
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers.text import decode
from bayes_bivbr.dependence.families import FAMILIES
from bayes_bivbr.errors import InputError, listing

_DECLARED = {
    key: default for family in FAMILIES.values() for key, default in family.priors.values()
}
_OF_THE_PAPERS_MODEL = _DECLARED | {"shape": Normal(mean=0, sd=0.2)}
# The bivariate variogram's two parts can trade roles, and its offset can stand in for its
# correlation. Data hardly tell these apart, so the families' wide priors leave a second hump and a
# long ridge. The learned model rules those out by firmer priors; the paper's model keeps them.
_FIRMER = {
    "common_share": Normal(mean=-0.5, sd=0.8),
    "common_range": Normal(mean=0.3, sd=0.6),
    "common_flattening": Normal(mean=0, sd=0.7),
    "range": Normal(mean=0, sd=0.6),
    "smoothness_obs": Normal(mean=-1.7, sd=0.6),
    "smoothness_forecast": Normal(mean=-1.7, sd=0.6),
    "correlation": Normal(mean=0.7, sd=1),
    "offset_sd": Normal(mean=-0.7, sd=0.6),
    "nugget_share": Normal(mean=-1.5, sd=0.6),
}
_FIELDS: dict[str, Any] = {key: (Normal, own) for key, own in (_DECLARED | _FIRMER).items()}
_FamilyPriors: Any = create_model("_FamilyPriors", __base__=Settings, **_FIELDS)


class Priors(_FamilyPriors):
    """Priors, on the scales that `models/default.toml` explains. Each family adds its own."""

    shape: Normal = Normal(mean=-0.15, sd=0.1)
    lower_shape: Normal = Normal(mean=-0.3, sd=0.4)
    upper_shape: Normal = Normal(mean=0, sd=0.08)
    skew: Normal = Normal(mean=0, sd=0.15)
    loc: Normal = Normal(mean=0, sd=0.5)
    log_scale: Normal = Normal(mean=-1, sd=0.7)
    loc_slope: Normal = Normal(mean=0, sd=0.5)
    scale_slope: Normal = Normal(mean=0, sd=0.15)
    site_effect: Normal = Normal(mean=0, sd=0.3)
    loc_spread: Normal = Normal(mean=-1.2, sd=0.7)
    scale_spread: Normal = Normal(mean=-2.2, sd=0.7)
    slope_spread: Normal = Normal(mean=-3.3, sd=0.8)
    coupling: Normal = Normal(mean=0, sd=0.4)
    spatial_share: Normal = Normal(mean=0, sd=1.2)
    anisotropy: Normal = Normal(mean=0, sd=0.4)


class MarginSpec(Settings):
    """The GEV margins."""

    normalisation: Literal["learned", "paper", "none"] = "learned"
    route: Literal["auto", "conditioning", "regression", "stacked"] = "auto"
    tails: Literal["auto", "own", "gev"] = "auto"
    covariates: tuple[str, ...] = ()
    lower_bound: float | None = None
    stray_probability: float = Field(1e-4, ge=0, le=0.1)
    min_days: int = Field(10, ge=5)
    adjust: bool = True
    adjust_by: Literal["blocks", "process"] = "blocks"
    blocks: int | None = Field(None, ge=6)
    yearly_maxima: bool = False
    first_month: int | None = Field(None, ge=1, le=12)

    @property
    def own_tails(self) -> bool:
        """Whether each tail gets a shape of its own."""
        usual = self.normalisation == "learned" and self.stray_probability > 0
        return usual if self.tails == "auto" else self.tails == "own"


class DependenceSpec(Settings):
    """The Brown-Resnick process."""

    variogram: str = "bivariate"
    target: Literal["calibrated", "naive"] = "calibrated"
    blocks: int | None = Field(None, ge=16)
    max_pairs: int = Field(20_000, ge=100)
    above: float = Field(0.0, ge=0, lt=1)

    @field_validator("variogram")
    @classmethod
    def _known_family(cls, name: str) -> str:
        if name not in FAMILIES:
            raise ValueError(f"'{name}' is not one of {listing(FAMILIES)}")
        return name


class SamplerSpec(Settings):
    """The Markov chains."""

    chains: int = Field(4, ge=1, le=64)
    draws: int | None = Field(None, ge=10, le=50_000)
    tune: int | None = Field(None, ge=50, le=50_000)
    target_accept: float = Field(0.7, gt=0.5, lt=1)
    max_depth: int | None = Field(None, ge=1, le=15)
    patience: int = Field(2, ge=0, le=6)


class Spec(Settings):
    """A whole model. The defaults are the default model, and `models/default.toml` explains each.

    Parameters
    ----------
    method : {"bayesian", "classical"}
        A posterior, or the paper's point estimates.
    seed : int, optional
        The seed of `fit`.
    nearest : int, optional
        Condition each station on this many forecasts only.
    margins, dependence, sampler, priors, data : mapping
        The tables of a spec file.

    Examples
    --------
    >>> bb.Spec(margins={"tails": "gev"}).margins.own_tails
    False
    """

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
    def _defaults_of_the_papers_model(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        margins, priors = values.get("margins", {}), values.get("priors", {})
        if values.get("method") == "classical" and isinstance(margins, Mapping):
            margins = {"normalisation": "paper", **margins}
        stated = dict(margins) if isinstance(margins, Mapping | MarginSpec) else {}
        if stated.get("normalisation", "learned") != "learned" and isinstance(priors, Mapping):
            priors = {**_OF_THE_PAPERS_MODEL, **priors}
        return {**values, "margins": margins, "priors": priors}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        learns = self.margins.normalisation == "learned" or self.margins.covariates
        if self.method == "classical" and learns:
            raise ValueError(
                'the classical method takes no covariates; set normalisation = "paper"'
            )
        if self.method == "classical" and self.margins.own_tails:
            raise ValueError('the classical method fits a plain GEV; set tails = "gev"')
        of_a_climate = self.margins.yearly_maxima or self.margins.adjust_by == "process"
        if of_a_climate and "forecast" in self.components:
            raise ValueError(
                'yearly_maxima and adjust_by = "process" serve observations alone; '
                'set base = "climate"'
            )
        if self.margins.first_month and not self.margins.yearly_maxima:
            raise ValueError("first_month has no effect without yearly_maxima = true")
        return self

    @property
    def components(self) -> tuple[str, ...]:
        """The variables that the process models."""
        return FAMILIES[self.dependence.variogram].components

    def with_variogram(self, family: str) -> Self:
        """The same spec with another family of variograms."""
        dependence = self.dependence.model_copy(update={"variogram": family})
        return self.model_copy(update={"dependence": dependence})


SpecLike = Spec | PathLike | Mapping[str, Any] | None


def built_in() -> dict[str, Path]:
    """The built-in specs by name. A wheel carries the checkout's `models` inside the package."""
    package = Path(__file__).parent
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    out = dict(base)
    for key, value in changes.items():
        are_tables = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        out[key] = _merged(base[key], value) if are_tables else value
    return out


def _parsed(values: Mapping[str, Any], source: str) -> Spec:
    """A spec's values. Those that it leaves out come from its `base`, or else from the default."""
    changes = dict(values)
    base = built_in().get(name := str(changes.pop("base", "")))
    if name and base is None:
        raise InputError(f"{source}: the base '{name}' is not one of {', '.join(built_in())}.")
    return Spec.parse(
        _merged(tomllib.loads(base.read_text("utf-8")) if base else {}, changes), source
    )


def load_spec(model: SpecLike = None) -> Spec:
    """Read and check a model's spec.

    Parameters
    ----------
    model : str, path, mapping or Spec, optional
        A built-in name, a TOML file, or a mapping of the same content. By default, "default".
        The key `base` names a built-in spec, which gives all that the others leave out.

    Returns
    -------
    Spec

    Examples
    --------
    >>> bb.load_spec({"sampler": {"chains": 2}}).sampler.chains
    2
    """
    if model is None or isinstance(model, Spec):
        return model or Spec()
    if isinstance(model, Mapping):
        return _parsed(model, "The spec")
    path = built_in().get(str(model), Path(model).expanduser())
    if not path.is_file():
        raise InputError(
            f"The model '{model}' is neither a file nor one of {', '.join(built_in())}."
        )
    try:
        return _parsed(tomllib.loads(decode(path.read_bytes(), None, path.name)), str(model))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{model} is not valid TOML: {error}. Start from a file in models/."
        ) from None
