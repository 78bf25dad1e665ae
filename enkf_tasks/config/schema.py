"""The config as a whole, with the checks between sections that need no other file.

`python -m enkf_tasks.config.schema` prints the JSON schema kept in workflow/schemas.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, model_validator

from enkf_tasks.config.analysis import BLENDING, SINGLE_STATE, AnalysisConfig, SmootherConfig
from enkf_tasks.config.bias import bias_name
from enkf_tasks.config.computing import (
    DaskSetting,
    FailuresConfig,
    FailuresSetting,
    JobsConfig,
    KeepConfig,
    KeepSetting,
    megabytes,
)
from enkf_tasks.config.forecasts import ExtendedForecastSetting, ProductConfig
from enkf_tasks.config.impact import ImpactSetting
from enkf_tasks.config.model import Forcing, ModelConfig, OutputConfig
from enkf_tasks.config.observations import SourceConfig
from enkf_tasks.config.random_fields import NoiseConfig
from enkf_tasks.config.section import (
    Quantity,
    Section,
    Words,
    not_yes_or_no,
    shorthand,
)
from enkf_tasks.config.state import (
    EnsembleConfig,
    GridConfig,
    ParameterConfig,
    Value,
    VariableConfig,
    expand_state,
)
from enkf_tasks.errors import suggest
from enkf_tasks.maths.schemes import DEFAULT, find_scheme

_LEAST_MB = 50
# NetCDF wants a name to begin with a letter, a digit, an underscore or a character beyond ASCII, to hold no
# control character, and not to end in a space.
_NETCDF_NAME = re.compile(r"[\w\x80-\U0010ffff][^\x00-\x1f\x7f]*(?<! )")


class CyclesConfig(Section):
    start: Quantity
    """The time of the initial ensemble, as a date or a number."""
    end: Quantity
    """The time by which the last cycle ends."""
    every: Quantity | None = None
    """The time from one analysis to the next (the assimilation window). It is a duration such as `6 hours` if
    `start` is a date, and otherwise a number. Without it the whole period is one cycle, as suits a
    calibration."""
    calendar: (
        Literal[
            "standard",
            "gregorian",
            "proleptic_gregorian",
            "julian",
            "noleap",
            "365_day",
            "all_leap",
            "366_day",
            "360_day",
        ]
        | None
    ) = None
    """The CF calendar of all dates. By default it is the everyday (Gregorian) one."""


Seed = Annotated[int, Field(ge=0), BeforeValidator(not_yes_or_no)]


class TwinConfig(Section):
    seed: Seed | None = None
    """The seed of the truth and of its synthetic observations, which then do not change with `seed`."""
    initial: Words = []
    """The files with the true state at `cycles.start`. Without them, the truth is drawn in the same way as a
    member."""
    options: dict[str, JsonValue] = {}
    """Model options in which the truth differs from the members, for an experiment with an imperfect
    model."""
    parameters: dict[str, Value] = {}
    """The true values of parameters, by name. One that is left out is drawn as it is for a member."""
    noise: bool = True
    """Whether the noise on the state and on the forcing drives the truth too."""


def _expand_twin(value: Any) -> Any:
    return {} if value is True else None if value is False else value


def _enough_memory(text: str) -> str:
    if megabytes(text) < _LEAST_MB:
        raise ValueError(f"one thread needs {_LEAST_MB} MB. Give at least that")
    return text


class Config(Section):
    """An enkf-tasks experiment. Every path is relative to the file."""

    output: str = "results"
    """The folder to which the results are written."""
    seed: Seed = 0
    """The seed of every random number in the run. The same seed gives the same results."""
    cycles: CyclesConfig | None = None
    """The period of the experiment, and how often an analysis is made. `enkf run` needs it."""
    model: ModelConfig | None = None
    """The forecast model, which carries each member from one time to the next. `enkf run` needs it."""
    state: Annotated[
        dict[str, VariableConfig],
        shorthand(expand_state, dict[str, VariableConfig | None], list[str], str),
    ] = {}
    """The variables that the model forecasts and the analysis updates (the state vector). A model whose
    `parameters` alone are estimated needs none."""
    grid: GridConfig = GridConfig()
    """Facts about the grid that the files do not state themselves."""
    ensemble: EnsembleConfig
    """The initial ensemble: your own member files, a first guess to perturb, or a cycle of another run."""
    noise: dict[str, NoiseConfig] = {}
    """Random model error that is added to the state, by variable. Its `std` is the standard deviation that
    builds up over one cycle."""
    forcing: dict[str, Forcing] = {}
    """Time series and fields that drive the model, by name."""
    parameters: dict[str, ParameterConfig] = {}
    """Constants of the model that are estimated with the state, by name."""
    observations: dict[str, SourceConfig] = {}
    """The sources of observations, each under a name of your choice."""
    twin: Annotated[TwinConfig | None, shorthand(_expand_twin, TwinConfig, bool)] = None
    """Makes this a twin experiment (an OSSE). One more model run serves as the truth, from which synthetic
    observations can be drawn and against which the ensemble is scored. Give `true`, or a section."""
    analysis: AnalysisConfig = AnalysisConfig()
    """How the observations update the members: the scheme, localisation and inflation."""
    smoother: SmootherConfig | None = None
    """Adds a smoother (EnKS or ES), which updates each time with later observations too. Leave it out for the
    filter alone."""
    memory: (
        Annotated[str, BeforeValidator(str, json_schema_input_type=str), AfterValidator(_enough_memory)]
        | None
    ) = None
    """How much memory the threads of one analysis may use together, such as `500 MB`. It never changes a
    result."""
    free_run: bool = False
    """Whether to also run the same members, with the same noise but no analysis (the open loop). They are
    scored too, as a baseline for the filter."""
    extended_forecast: ExtendedForecastSetting = None
    """Issues forecasts that reach beyond the next cycle, and scores them by lead time. Give their length, or
    a section."""
    impact: ImpactSetting = None
    """Reports how much each source and each station has improved the next cycle's forecast (EFSO). That
    takes a second run of the members in each cycle. Give `true`, or a section."""
    product: ProductConfig = ProductConfig()
    """What estimates.nc and forecasts.nc hold besides the means and the spreads."""
    jobs: JobsConfig = JobsConfig()
    """How the work is divided into jobs. It never changes a result."""
    dask: DaskSetting = None
    """A dask.distributed cluster that computes the weights, the update and the reanalysis. It never changes a
    result."""
    keep: KeepSetting = KeepConfig()
    """Which cycles' member files stay on disk. By default all do."""
    failures: FailuresSetting = FailuresConfig()
    """What happens when a member crashes, hangs, returns NaN or blows up."""

    @property
    def runs_command(self) -> bool:
        return bool(self.model and self.model.command)

    @property
    def outputs(self) -> dict[str, OutputConfig]:
        """The model's outputs. Those of a Python function need not be listed if a source names them."""
        if not self.model:
            return {}
        named = (each.output for each in self.observations.values() if each.output and self.model.python)
        return {name: OutputConfig() for name in named} | self.model.outputs

    @property
    def biases(self) -> list[str]:
        """The names of the parameters that hold the sources' biases."""
        return [bias_name(name) for name, source in self.observations.items() if source.bias]

    @property
    def megabytes(self) -> int | None:
        return megabytes(self.memory) if self.memory else None

    @model_validator(mode="before")
    @classmethod
    def _default_to_one_member(cls, given: Any) -> Any:
        """Set `ensemble.size` to 1 for a scheme such as EnOI, which runs the model once a cycle."""
        with suppress(KeyError, TypeError, AttributeError):
            scheme = find_scheme(given["analysis"]["scheme"])
            if scheme and scheme.single_state and not any(map(given["ensemble"].get, ("members", "size"))):
                return given | {"ensemble": given["ensemble"] | {"size": 1}}
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.state and not self.parameters:
            raise ValueError(
                "state is missing. List the model's variables, or to calibrate only, `parameters`."
            )
        named = {f"noise.{name}": name for name in self.noise}
        named |= {f"ensemble.perturb.{name}": name for name in self.ensemble.perturb}
        named |= {f"product.thresholds.{name}": name for name in self.product.thresholds}
        for key, name in named.items():
            if name not in self.state:
                raise ValueError(f"{key}: '{name}' is not in `state`. {suggest(name, self.state)}")
        for key, other in (("parameters", "state"), ("forcing", "state"), ("forcing", "parameters")):
            if twice := [name for name in getattr(self, key) if name in getattr(self, other)]:
                raise ValueError(f"{key}: '{twice[0]}' is in `{other}` too. Keep it in one place.")
        stored = {"state": list(self.state), "parameters": list(self.parameters)} if self.cycles else {}
        stored["forcing"] = [name for name, each in self.forcing.items() if each.noise]
        for key, names in stored.items():
            for name in names:
                if not all(map(_NETCDF_NAME.fullmatch, name.removeprefix("/").split("/"))):
                    raise ValueError(
                        f"{key}: the results are NetCDF files, which cannot hold a variable named {name!r}."
                        " Choose a name that begins with a letter and does not end in a space."
                    )
        for name in self.twin.parameters if self.twin else ():
            if name not in (known := [*self.parameters, *self.biases]):
                raise ValueError(f"twin.parameters: '{name}' is not in `parameters`. {suggest(name, known)}")
        if not self.twin and (
            synthetic := [key for key, each in self.observations.items() if each.synthetic]
        ):
            raise ValueError(
                f"observations.{synthetic[0]} is synthetic, which needs a truth. Add `twin: true`."
            )
        if self.twin and self.ensemble.members and not self.twin.initial:
            raise ValueError(
                "twin: with `ensemble.members`, the truth needs a file of its own. Add `twin.initial`."
            )
        noisy = self.noise or any(each.noise for each in self.forcing.values())
        if self.twin and self.twin.given("noise") and self.twin.noise and not noisy:
            raise ValueError("twin.noise would have no effect, because there is no `noise`. Remove it.")
        if found := list(_conflicts(self)):
            raise ValueError("\n  ".join(found))
        if not self.analysis.traits.assimilates:
            unused = ["smoother", "free_run"] if self.free_run else ["smoother"]
            self.refuse(*unused, because=f"analysis.scheme is `{self.analysis.scheme}`")
        return self


def _single_state_conflicts(config: Config) -> Iterator[str]:
    name = f"`{config.analysis.scheme}`"
    if (config.ensemble.size or 1) > 1:
        yield f"{name} runs the model once a cycle. Set ensemble.size to 1, or choose the scheme {BLENDING}."
    if config.smoother:
        yield (
            f"{name} has no smoother, since a static ensemble does not tell how errors evolve. Remove"
            " `smoother`."
        )
    if config.product.quantiles or config.product.thresholds:
        yield f"{name} runs one member, which has no quantiles or probabilities. Remove them from `product`."
    if config.parameters:
        yield f"{name} cannot estimate `parameters`, which no member varies. Move them to model.options."
    for source in (source for source, each in config.observations.items() if each.bias):
        yield f"{name} cannot estimate observations.{source}.bias with one member. Choose {BLENDING}."
    noisy = (
        ["noise"] if config.noise else [f"forcing.{n}.noise" for n, f in config.forcing.items() if f.noise]
    )
    if noisy:
        yield f"`{noisy[0]}` would only add error to the one run of {name}, and no spread. Remove it."


def _ensemble_smoother_conflicts(config: Config) -> Iterator[str]:
    assert config.smoother
    name = f"`{config.smoother.method}`"
    if config.analysis.inflating:
        yield (
            f"{name} makes no cycle of analyses, so there is no lost spread to restore. Remove"
            " analysis.inflation."
        )
    if config.analysis.traits.static and not config.analysis.traits.single_state:
        yield f"{name} needs covariances between times, which a static ensemble lacks. Choose another scheme."
    if config.failures.settled().allowed and not config.smoother.alphas:
        yield (
            f"{name} follows each member through all cycles, so none can be replaced. Remove `failures`, or"
            " use `esmda`."
        )
    if config.extended_forecast:
        yield (
            f"{name} makes no analysis of a cycle from which to forecast. Remove `extended_forecast`, and"
            " start another run from the reanalysis with ensemble.from_run."
        )
    if config.product.increments:
        yield f"{name} analyses no single cycle, so every increment would be 0. Remove product.increments."
    for parameter, each in config.parameters.items():
        if config.smoother.alphas and each.given("keep_spread") and each.keep_spread:
            yield f"{name} sets no floor under a spread. Remove parameters.{parameter}.keep_spread."
    if config.free_run:
        yield f"`free_run` would have no effect, because the forecast of {name} is a free run. Remove it."


def _source_conflicts(config: Config) -> Iterator[str]:
    analysis = config.analysis
    for name, source in config.observations.items():
        key, assimilated = f"observations.{name}", source.use == "assimilate"
        if source.radius is not None:
            if not (analysis.localisation and analysis.localisation.radius is not None):
                yield (
                    f"{key}.radius needs a local analysis. Add analysis.localisation.radius, for the other"
                    " sources."
                )
            elif analysis.tapers_covariance and not analysis.traits.sequential:
                yield (
                    f"{key}.radius: a covariance that is tapered with several radii is no covariance. Remove"
                    " it, or analysis.localisation.method."
                )
        if not (source.correlation and assimilated):
            continue
        if not analysis.traits.assimilates and not source.synthetic:
            yield (
                f"{key}.correlation would have no effect, because analysis.scheme is `{analysis.scheme}`."
                " Remove it."
            )
        elif analysis.traits.sequential and analysis.localisation:
            yield (
                f"{key}.correlation: `{analysis.scheme}` needs independent errors, and making them so would"
                f" mix the places that its taper tells apart. Choose the scheme `{DEFAULT}`."
            )
        elif analysis.tapers_covariance and source.correlation.perturbations:
            yield (
                f"{key}.correlation.perturbations are inverted in the ensemble's subspace, which a tapered"
                " covariance leaves. Remove analysis.localisation.method, or give a `matrix`."
            )


def _output_conflicts(config: Config) -> Iterator[str]:
    outputs = config.outputs
    for name in (name for name in outputs if name in {*config.state, *config.parameters, *config.forcing}):
        yield f"model.outputs: '{name}' is also a variable, a parameter or a forcing. Give it another name."
    for name, source in config.observations.items():
        if source.output and source.output not in outputs:
            way_out = (
                suggest(source.output, outputs) if outputs else "Add it there, with the model that makes it."
            )
            yield f"observations.{name}.output: '{source.output}' is not in model.outputs. {way_out}"
        elif source.output and config.analysis.traits.static:
            yield f"observations.{name}.output: a static ensemble has no outputs. Choose another scheme."


def _stateless_conflicts(config: Config) -> Iterator[str]:
    """Yield a message for each key that is about the state, where there is none."""
    unused = [
        f"ensemble.{key}" for key in config.ensemble.given("members", "first_guess", "format", "spin_up")
    ]
    if config.model:
        unused += [f"model.{key}" for key in config.model.given("builtin", "input", "output", "history")]
    if config.twin:
        unused += [f"twin.{key}" for key in config.twin.given("initial")]
    for key in unused:
        yield f"{key} would have no effect without a `state`. Remove it, or list the state's variables."


def _conflicts(config: Config) -> Iterator[str]:
    """Yield a message for each pair of methods that have no meaning together."""
    if config.analysis.traits.single_state:
        yield from _single_state_conflicts(config)
    elif config.ensemble.size == 1:
        yield f"ensemble.size must be at least 2, unless analysis.scheme is {SINGLE_STATE}."
    if config.smoother and config.smoother.at_once:
        yield from _ensemble_smoother_conflicts(config)
    yield from _source_conflicts(config)
    yield from _output_conflicts(config)
    if not config.state:
        yield from _stateless_conflicts(config)


def json_schema() -> str:
    return json.dumps(Config.model_json_schema(), indent=1) + "\n"


if __name__ == "__main__":
    print(json_schema(), end="")
