include: "workflow/Snakefile"


# `include` does not carry the default target over.
workflow.default_target = "all"
