"""QBit. `kernels` chooses among three ways to the same answer:

- `_flat.scan` decodes every row and measures it.
- `skim` reads a few planes of every row and finishes those it cannot rule out.
- `_flat.batch` decodes every row once and screens many queries together.
"""
