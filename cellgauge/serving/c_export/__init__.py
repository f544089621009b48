"""The gauge as C99: a fixed library in `library/`, and the code that writes a bundle's tables for it."""
