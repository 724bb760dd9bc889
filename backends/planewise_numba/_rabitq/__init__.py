"""RaBitQ. `coding` makes codes and queries, `estimate` scores single codes, and
`fastscan` scores one-bit codes a block at a time.
"""
