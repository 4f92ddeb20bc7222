"""A DuckDB database that can reach nothing outside itself."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

MEMORY_LIMIT = "1GB"


def connect(time_zone: str = "UTC") -> "DuckDBPyConnection":
    """DuckDB is slow to import, so only a config with a query gets this far."""
    import duckdb

    switched_off = ("autoinstall_known_extensions", "autoload_known_extensions", "python_enable_replacements")
    connection = duckdb.connect(
        config={"threads": 1, "memory_limit": MEMORY_LIMIT, "temp_directory": "", **dict.fromkeys(switched_off, False)}
    )
    # The machine's own time zone and calendar must not change a result.
    connection.execute("set TimeZone = ?", [time_zone]).fetchall()
    for setting in ("Calendar = 'gregorian'", "enable_external_access = false", "lock_configuration = true"):
        connection.execute(f"set {setting}").fetchall()
    return connection
