"""The keys that another Snakemake workflow gives when it imports this one."""

from enkf_tasks.config.section import Section, Words


class ModuleConfig(Section):
    configfile: str
    """The experiment's own file."""
    set: Words = []
    """Changes to it, as `--set` takes them."""
    needs: Words = []
    """More files that the run must wait for."""
    profile: str | None = None
    """As `--profile` takes it."""
