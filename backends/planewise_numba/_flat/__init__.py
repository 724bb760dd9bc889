"""Exact top-k over rows that a routine can decode into tiles, wherever they are stored.

- `scan` measures every row.
- `batch` screens many queries at once with a byte matrix product.
"""
