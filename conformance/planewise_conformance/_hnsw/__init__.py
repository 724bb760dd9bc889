"""The properties of HNSW and of filtered search."""
