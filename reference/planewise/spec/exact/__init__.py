"""Arithmetic that gives the same bits on every machine.

Reading order:

1. `summation`: the one order in which terms are added.
2. `metrics`: the four distances.
3. `order`: which of two rows is nearer.
4. `randomness`: numbers that look random and never vary.
"""
