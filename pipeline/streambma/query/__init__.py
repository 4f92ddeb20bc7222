"""The query of `[prepare] sql`, as DuckDB parses it: what it reads, and whether it treats each message by itself."""
