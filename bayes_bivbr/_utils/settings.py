"""The base of all validated settings: frozen, and strict about unknown keys."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from bayes_bivbr.errors import InputError


def nearest(word: str, choices: Iterable[str]) -> str:
    """The choice that is spelled most like `word`."""
    return difflib.get_close_matches(word.lower(), list(choices), 1, cutoff=0)[0]


class Settings(BaseModel):
    """A table of a spec."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(
                    f"unknown key '{key}'; did you mean '{nearest(key, cls.model_fields)}'?"
                )
        return values

    @classmethod
    def parse(cls, values: Mapping[str, Any], source: str) -> Self:
        """Validate, and turn the first fault into a message that names `source`."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"]))
            message = fault["msg"].removeprefix("Value error, ")
            raise InputError(f"{source}{', at ' if place else ''}{place}: {message}") from None


class Normal(Settings):
    """A normal prior."""

    mean: float
    sd: float = Field(gt=0)
