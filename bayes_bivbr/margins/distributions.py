"""The two distributions of the margins' model: of the stations' coefficients, and of the values."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayes_bivbr._kernels.recording import in_single_precision
from bayes_bivbr._utils.types import Array, Tensor
from bayes_bivbr.margins import likelihood
from bayes_bivbr.margins.law import Law, shape_map
from bayes_bivbr.margins.layout import Places
from bayes_bivbr.margins.likelihood import Regression
from bayes_bivbr.margins.ops import LogDensities
from bayes_bivbr.margins.whitening import Approximation, Inputs, TapedWhitening, Whitening


def _normal_logp(deviation: Tensor, variance: Tensor) -> Tensor:
    return -(deviation**2 / variance + pt.log(2 * np.pi * variance)) / 2


def station_coefficients(
    name: str,
    *,
    mean: Tensor,
    spread: Tensor,
    spatial_share: Tensor,
    coupling: Tensor,
    spectrum: tuple[Array, Array],
    places: Places,
    approximation: Approximation,
    start: Array,
    dims: tuple[str, str],
    for_users: bool,
) -> Tensor:
    """Normal coefficients (stations, terms), each term with its own `spread` around `mean`.

    Slopes are independent between stations. Each intercept is a spatial field for the share
    `spatial_share` of its variance, so it is independent along the eigenvectors of the spatial
    correlation. The log scale's intercept also follows the location's deviation, by `coupling`.
    The `approximation` serves only the sampler's coordinates, and `start` its first point.
    """

    def logp(value: Tensor, *inputs: Tensor) -> Tensor:
        given = Inputs(*inputs)
        deviation = value - given.mean
        total = (_normal_logp(deviation, given.spread**2) * given.are_slopes).sum()
        loc = deviation[:, places.loc]
        fields = pt.stack([loc, deviation[:, places.log_scale] - given.coupling * loc])
        total += _normal_logp(fields @ given.eigenvectors, pt.stack(given.variances(places))).sum()
        return total

    def random(*inputs: Array, rng: np.random.Generator, size: Any) -> Array:
        given = Inputs(*inputs)
        deviation = given.spread * rng.normal(size=given.mean.shape)
        for term, variances in zip(places.intercepts, given.variances(places), strict=True):
            deviation[:, term] = given.eigenvectors @ rng.normal(0, np.sqrt(variances))
        deviation[:, places.log_scale] += given.coupling * deviation[:, places.loc]
        return given.mean + deviation

    def fixed(label: str, values: Array) -> Tensor:
        return pytensor.shared(np.ascontiguousarray(values), label, shape=values.shape)

    given = Inputs(
        mean=mean,
        spread=spread,
        spatial_share=spatial_share,
        coupling=coupling,
        are_slopes=fixed("are_slopes", 1.0 * places.are_slopes),
        eigenvalues=fixed("eigenvalues", spectrum[0]),
        eigenvectors=fixed("eigenvectors", in_single_precision(spectrum[1])),
        anchor=fixed("anchor", approximation.anchor),
        score=approximation.score,
        link=fixed("link", approximation.link),
        data_precision=fixed("data_precision", approximation.data_precision),
        mixing=fixed("mixing", in_single_precision(approximation.mixing)),
        typical=fixed("typical", approximation.typical),
    )
    return pm.CustomDist(
        name,
        *given,
        logp=logp,
        random=random,
        support_point=lambda *_: pt.as_tensor_variable(start),
        signature="(s,k),(k),(i),(),(k),(s),(s,s),(s,k),(s,k),(s,i,k),(s,k),(s,k,k),(i,i)->(s,k)",
        class_name="StationPrior",
        default_transform=TapedWhitening(places, given) if for_users else Whitening(places),
        dims=dims,
    )


def gev_regression(
    name: str, coefficients: Tensor, shapes: list[Tensor], data: Regression, **options: Any
) -> Tensor:
    """Independent values whose location and log scale are regressions, station by station.

    `shapes` holds those that are estimated, as `law.all_shapes` takes them.
    """
    op = LogDensities(data)

    def logp(value: Tensor, coefficients: Tensor, shapes: Tensor, packed: Tensor, _: Tensor) -> Any:
        return op(pt.concatenate([coefficients.ravel(), shapes]), value, packed)

    def random(coefficients: Array, shapes: Array, *_: Array, rng: Any, size: Any) -> Array:
        loc, scale = likelihood.loc_and_scale(coefficients, data)
        return Law(data.form, shapes).from_gumbel(rng.gumbel(size=loc.shape), loc, scale)

    station = pm.Data("station_of_case", likelihood.station_of_cases(data), dims="case")
    return pm.CustomDist(
        name,
        coefficients,
        pt.dot(shape_map(len(shapes)), pt.stack(shapes)),
        pytensor.shared(likelihood.packed_without_values(data), "covariates", borrow=True),
        station,
        logp=logp,
        random=random,
        signature="(s,k),(x),(d),(c)->(c)",
        class_name="GEVRegression",
        **options,
    )
