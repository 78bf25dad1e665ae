"""Methods that have no meaning together, each with the reason."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from enkf_tasks.config.schema import Config


def _of_enoi(config: "Config") -> Iterator[str]:
    if (config.ensemble.size or 1) > 1:
        yield "`enoi` runs the model once a cycle. Set ensemble.size to 1, or choose the scheme `hybrid`."
    if config.smoother:
        yield (
            "`enoi` has no smoother, since a static ensemble does not tell how errors evolve. Remove"
            " `smoother`."
        )
    if config.parameters:
        yield "`enoi` cannot estimate `parameters`, which no member varies. Move them to model.options."
    noisy = ["noise"] * bool(config.noise) + [
        f"forcing.{n}.noise" for n, f in config.forcing.items() if f.noise
    ]
    if noisy:
        yield f"`{noisy[0]}` would only add error to the one run of `enoi`, and no spread. Remove it."


def _of_es(config: "Config") -> Iterator[str]:
    if config.analysis.inflating:
        yield (
            "`es` makes no cycle of analyses, so there is no lost spread to restore. Remove"
            " analysis.inflation."
        )
    if config.analysis.scheme == "hybrid":
        yield "`es` needs covariances between times, which a static ensemble lacks. Choose another scheme."
    if config.failures.settled().allowed:
        yield "`es` follows each member through all cycles, so none can be replaced. Remove `failures`."
    if config.free_run:
        yield "`free_run` would have no effect, because the forecast of `es` is a free run. Remove it."


def _of_sources(config: "Config") -> Iterator[str]:
    analysis = config.analysis
    for name, source in config.observations.items():
        key, assimilated = f"observations.{name}", source.use == "assimilate"
        if source.radius is not None:
            if not (analysis.localisation and analysis.localisation.radius is not None):
                yield (
                    f"{key}.radius needs a local analysis. Add analysis.localisation.radius, for the other"
                    " sources."
                )
            elif analysis.tapers_covariance and analysis.scheme != "serial":
                yield (
                    f"{key}.radius: a covariance that is tapered with several radii is no covariance. Remove"
                    " it, or analysis.localisation.method."
                )
        if not (source.correlation and assimilated):
            continue
        if analysis.scheme == "none" and not source.synthetic:
            yield f"{key}.correlation would have no effect, because analysis.scheme is `none`. Remove it."
        elif analysis.scheme == "serial" and analysis.localisation:
            yield (
                f"{key}.correlation: `serial` needs independent errors, and making them so would mix the"
                " places that its taper tells apart. Choose the scheme `sqrt`."
            )
        elif analysis.tapers_covariance and source.correlation.perturbations:
            yield (
                f"{key}.correlation.perturbations are inverted in the ensemble's subspace, which a tapered"
                " covariance leaves. Remove analysis.localisation.method, or give a `matrix`."
            )


def conflicts(config: "Config") -> Iterator[str]:
    if config.analysis.scheme == "enoi":
        yield from _of_enoi(config)
    elif config.ensemble.size == 1:
        yield "ensemble.size must be at least 2, unless analysis.scheme is `enoi`."
    if config.smoother and config.smoother.method == "es":
        yield from _of_es(config)
    yield from _of_sources(config)
