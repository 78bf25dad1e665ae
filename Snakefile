include: "workflow/Snakefile"


# `include` does not carry the default target over.
if not IMPORTED:
    workflow.default_target = "all"
