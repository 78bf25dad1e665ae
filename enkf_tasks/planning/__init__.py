"""From a config and the user's files to the plan. `experiment.py` is the way in."""
