"""The self-contained HTML report that `evaluate`, `train` and `demo` write."""
