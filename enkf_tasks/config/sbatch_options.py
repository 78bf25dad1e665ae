"""Reading a line of sbatch's options, far enough to tell which of them meet those that enkf-tasks gives."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

# These options set the same thing as a key of `jobs.slurm` or of `model.resources`, by that key's name.
_KEYS = {
    "account": "account",
    "mem": "memory",
    "mem-per-cpu": "memory",
    "mem-per-gpu": "memory",
    "nodes": "nodes",
    "partition": "partition",
    "time": "time",
}
_FINDS_JOBS = "the run finds its jobs in the queue by their name, comment, user and cluster. Remove it"
_ONE_JOB = "each call of sbatch must submit one job, and print its number at once. Remove it"
_REFUSED = {
    "chdir": "jobs must start in the results folder. Remove it",
    "cpus-per-task": "the job must know its cores. Set model.resources.threads, or the stage's `cores`",
    "ntasks": "the model must know its tasks. Set model.resources.tasks",
    "output": "the run reads each job's log, and keeps it in the results folder. Remove it",
    **dict.fromkeys(("clusters", "comment", "job-name", "uid"), _FINDS_JOBS),
    **dict.fromkeys(("array", "help", "quiet", "test-only", "usage", "version", "wait", "wrap"), _ONE_JOB),
}
_LETTERS = {
    "A": "account",
    "a": "array",
    "c": "cpus-per-task",
    "D": "chdir",
    "h": "help",
    "J": "job-name",
    "M": "clusters",
    "N": "nodes",
    "n": "ntasks",
    "o": "output",
    "p": "partition",
    "Q": "quiet",
    "t": "time",
    "V": "version",
    "W": "wait",
}
# Short options without a value may have another joined to them, as in `-Ht10`.
_JOINED = re.compile(r"-([HhOQsVvW])(.+)")


@dataclass(frozen=True)
class SbatchOption:
    """One option. `name` is its long name in full, if that is known here, and `words` are as written."""

    name: str
    value: str
    words: tuple[str, ...]

    @property
    def sets(self) -> str:
        """The name of the config key that sets the same thing, or else the option's own name."""
        return _KEYS.get(self.name, self.name)


def _option(words: list[str]) -> SbatchOption:
    first, *values = words
    if first.startswith("--"):
        name, _, joined = first[2:].partition("=")
        # sbatch accepts the beginning of a long name. The shortest match is the exact one, if there is one.
        name = min((each for each in _KEYS | _REFUSED if each.startswith(name)), key=len, default=name)
    else:
        name, joined = _LETTERS.get(first[1:2], first[:2]), first[2:]
    if joined:
        values.insert(0, joined)
    if len(values) > 1:
        raise ValueError(f"'{values[1]}' belongs to no option. Put a value that has spaces in quotes")
    return SbatchOption(name, "".join(values), tuple(words))


def split_options(words: Sequence[str]) -> list[SbatchOption]:
    """Return the options among these words, of which the first must begin with a hyphen."""
    groups: list[list[str]] = []
    for word in words:
        while joined := _JOINED.fullmatch(word):
            groups.append([f"-{joined[1]}"])
            word = f"-{joined[2]}"
        if word.startswith("-"):
            groups.append([])
        groups[-1].append(word)
    return [_option(group) for group in groups]


def read_options(text: str) -> list[SbatchOption]:
    """Return the options in the value of `jobs.slurm.options`, and refuse those that would break a run."""
    words = shlex.split(text)
    if not text.startswith("-") or "\n" in text.strip() or {"-", "--"} & set(words):
        raise ValueError("must be one line of options, such as '--qos=long --constraint=ib'")
    # As on a line `#SBATCH`, a comment may follow the options.
    end = next((place for place, word in enumerate(words) if word.startswith("#")), len(words))
    options = split_options(words[:end])
    for option in options:
        if reason := _REFUSED.get(option.name):
            raise ValueError(f"cannot have --{option.name}, because {reason}")
    return options
