"""The variogram families: one in each file of this folder, under the file's name."""

from importlib import import_module
from pkgutil import iter_modules

from bayes_bivbr.dependence.family import Family

FAMILIES: dict[str, Family] = {
    module.name: import_module(f"{__name__}.{module.name}").FAMILY
    for module in iter_modules(__path__)
}
