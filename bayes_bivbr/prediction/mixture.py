"""A fit's models, each of which makes its share of the members. Only this file tells them apart."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.prediction.days import Days
from bayes_bivbr.prediction.members import draw_members
from bayes_bivbr.prediction.plan import Corrector, Options, Plan, make_plan
from bayes_bivbr.prediction.reports import daily_nuggets
from bayes_bivbr.prediction.sites import Sites
from bayes_bivbr.prediction.ways import Way
from bayes_bivbr.record.fit_record import FitRecord


class Task(NamedTuple):
    """The unit of parallel work: a group of one model's members on a block of steps."""

    model: int
    run: list[Days]  # the block at each lead time
    members: range


def _as_a_plan_takes(plan: Plan, days: Days, place: int, block: slice) -> Days:
    if plan.corrector:
        days = replace(days, correction=plan.corrector.correction(plan.margins, days, place, block))
    return replace(days, nuggets=daily_nuggets(plan, days)) if days.reports.size else days


@dataclass(frozen=True)
class Mixture:
    """A plan for each model that makes members. They share their sites and their lead times."""

    plans: tuple[Plan, ...]

    @property
    def first(self) -> Plan:
        """The plan that speaks for all where one must, as its model does in the posterior."""
        return self.plans[0]

    @property
    def judge(self) -> Plan:
        """The plan by which readings are judged. A regression's margins know most of a day."""
        return self.plans[-1]

    def corrected_by(self, corrector_of: Callable[[Plan], Corrector]) -> "Mixture":
        """The mixture in which each model has a correction of its own."""
        return Mixture(tuple(replace(plan, corrector=corrector_of(plan)) for plan in self.plans))

    def tasks(self, run: list[Days], block: slice) -> list[Task]:
        """The work on a block of steps, the first model's first."""
        found = []
        for model, plan in enumerate(self.plans):
            own = [_as_a_plan_takes(plan, days, place, block) for place, days in enumerate(run)]
            found += [Task(model, own, group) for group in plan.groups]
        return found

    def draw(self, model: int, run: list[Days], members: range) -> Array:
        """Do one task."""
        return draw_members(self.plans[model], run, members)

    def joined(self, parts: Iterable[Array]) -> Array:
        """The tasks' members along the last axis, mixed so that any run of them has every model.

        Each part is put in its place as it comes, since a large map has no room for a copy.
        """
        turns = [(np.arange(plan.members) + 0.5) / plan.members for plan in self.plans]
        places = np.argsort(np.argsort(np.concatenate(turns), kind="stable"))
        out, done = np.empty(0), 0
        for part in parts:
            if not done:
                out = np.empty((*part.shape[:-1], len(places)), part.dtype)
            out[..., places[done : done + part.shape[-1]]] = part
            done += part.shape[-1]
        return out

    def coordinates(self) -> dict[str, Any]:
        """Each member's number, posterior draw and route."""
        chain, draw = self.joined([plan.posterior_places for plan in self.plans])
        routes = [np.full(plan.members, plan.is_conditioned, np.int8) for plan in self.plans]
        labels = {"chain": chain, "draw": draw, "conditioned": self.joined(routes)}
        return {"member": np.arange(len(draw))} | {k: ("member", v) for k, v in labels.items()}

    def forecasts_in_words(self) -> str:
        """How the forecasts enter the members."""
        sampler = self.first.sampler
        if sampler.way == Way.SITE_BY_SITE:
            return f"each site on its {sampler.nearest} nearest forecasts"
        if not self.first.margins.layout.conditions:
            return "none: the margins regress on the forecast"
        words = f"{len(sampler.roles.forecasts)} forecasts at once"
        if sampler.shift:
            words += ", and a regression on each cell's own"
        if others := sum(plan.members for plan in self.plans[1:]):
            words += (
                f", for {self.first.members} members; the other {others} regress on the forecast"
            )
        return words


def make_mixture(record: FitRecord, sites: Sites, hours: Array, options: Options) -> Mixture:
    """Share out the members. `nearest` asks for the paper's procedure, and so for one model."""
    models = record.models if options.nearest is None else record.models[:1]
    plans: list[Plan] = []
    left = options.members
    for model in models:
        count = left if model is models[-1] else max(1, round(model.share * options.members))
        if count:
            own, before = options._replace(members=count), sum(plan.drawn for plan in plans)
            plans.append(make_plan(model, sites, hours, own, before))
        left -= count
    return Mixture(tuple(plans))


def make_judge(record: FitRecord, sites: Sites, hours: Array) -> Plan:
    """`Mixture.judge` on its own, for readings that no members are drawn beside."""
    return make_plan(record.models[-1], sites, hours, Options(members=1, seed=0, nearest=0))
