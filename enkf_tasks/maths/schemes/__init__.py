"""The analysis schemes. Each is a `Scheme` in a module of this package, and a line in the table below."""

from importlib import import_module

from enkf_tasks.maths.schemes.interface import Scheme

_TABLE = (
    "sqrt.SQRT",
    "stochastic.STOCHASTIC",
    "denkf.DENKF",
    "serial.SERIAL",
    "static.ENOI",
    "static.HYBRID",
    "interface.NO_ANALYSIS",
)


def _load(line: str) -> Scheme:
    module, name = line.split(".")
    return getattr(import_module(f"{__name__}.{module}"), name)


SCHEMES = {scheme.name: scheme for scheme in map(_load, _TABLE)}
DEFAULT = next(iter(SCHEMES))


def find_scheme(word: str) -> Scheme | None:
    """Return the scheme that has this name or alias, in any letter case."""
    word = word.lower()
    return next((s for s in SCHEMES.values() if word in (s.name, *s.aliases, *s.local_aliases)), None)
