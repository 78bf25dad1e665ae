"""The engine: innovations, local observations, solving for X5, applying it, and its statistics."""
