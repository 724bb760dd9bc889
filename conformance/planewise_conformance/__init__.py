"""The conformance suite. Run it with `pytest --pyargs planewise_conformance`.

It checks every installed backend, or the one that `PLANEWISE_BACKEND` names.
"""
