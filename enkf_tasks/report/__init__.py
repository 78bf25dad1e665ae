"""The summary, the CF file of estimates, the figures and the page."""

# The stages whose errors are compared, from worst to best.
LABELS = {"free_run": "free run", "forecast": "forecast", "analysis": "analysis", "reanalysis": "reanalysis"}
