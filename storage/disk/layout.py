"""Internal: the files in a store's folder."""

from pathlib import Path

DATA_FILE = "data.mdb"
NEXT_DATA_FILE = "data.mdb.next"
LOCK_FILE = "rankd.lock"


def belongs_to_a_store(path: Path) -> bool:
    return path.name in (DATA_FILE, NEXT_DATA_FILE, LOCK_FILE) and path.with_name(LOCK_FILE).exists()
