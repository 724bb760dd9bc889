"""A small language for explicit vector code, and operations chosen by CPU feature."""
