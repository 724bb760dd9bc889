"""Races against other libraries.

Each module has `races(data, threads)`, and lists its `TASKS`, `PEERS` and `THREADS`.
"""
