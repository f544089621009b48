"""Bytes to a table: encodings, delimiters, workbooks, dates and numbers."""
