"""The arithmetic of `planewise.spec.exact`, and the bounds that let a search skip it."""
