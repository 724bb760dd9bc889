"""QBit. `kernels` chooses among three ways to the same answer:

- `scan` decodes every row and measures it.
- `sketch` reads a few planes of every row and finishes those it cannot rule out.
- `batch` decodes every row once and screens many queries with a byte matrix product.
"""
