"""Races against other libraries. Each module has `races(data, threads)` and its `TASKS`."""
