"""NUTS against paths of a given length, for the margins of growing networks on DWD gusts.

python benchmarks/samplers.py
"""

import warnings

from common import dwd, timed

import bayes_bivbr as bb
from bayes_bivbr._utils.threads import serial_blas
from bayes_bivbr.fitting import models
from bayes_bivbr.fitting.diagnostics import convergence
from bayes_bivbr.fitting.prepared import prepare

SPEC = bb.load_spec({"margins": {"route": "regression"}, "sampler": {"chains": 2, "draws": 400}})

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    train = dwd()[0].isel(time=slice(-600, None))
    print("| coefficients | sampler | seconds | least ESS | for each second |")
    for stations in (12, 24, 61):
        with serial_blas():
            prepared = prepare(bb.read(train.isel(station=slice(stations))), SPEC)[0]
        size = prepared.components["obs"].pilot.coefficients.size
        for name, models.LARGE in (("NUTS", size), ("paths", 0)):
            seconds, trace = timed(lambda own=prepared: models.sample_stage(own, "obs", 1, False))
            least = convergence(trace.posterior)["ess"].min().item()
            print(
                f"| {size} | {name} | {seconds:.1f} | {least:.0f} | {least / seconds:.0f} |",
                flush=True,
            )
