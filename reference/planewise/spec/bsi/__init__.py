"""A bit-sliced index: a sparse vector of numbers, held as one set of keys for each bit.

O'Neil and Quass, "Improved Query Performance with Variant Indexes", 1997; Xiong and Wang,
"Large-Scale Metric Computation in Online Controlled Experiment Platform", arXiv 2405.08411;
and ClickHouse's NumericIndexedVector.

Reading order:

1. `fixed_point`: numbers as integers of some width, and what happens when one does not fit.
2. `circuits`: the adder, multiplier, divider and comparator, with sets for wires.
3. `vector`: from rows to slices and back.
4. `pointwise`: arithmetic and comparison of vectors and scalars.
5. `aggregates`: sums and ranks, from the sizes of sets.
6. `hashing` and `positions`: buckets, and dense positions for scattered keys.
7. `statistics`: the variance of a metric, from its sums by bucket.
"""
