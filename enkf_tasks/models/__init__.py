"""Running a model: the Python adapter, red noise around it, and the built-in models."""
