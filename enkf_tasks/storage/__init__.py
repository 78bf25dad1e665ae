"""The run folder, member files as blocks, and atomic writes."""
