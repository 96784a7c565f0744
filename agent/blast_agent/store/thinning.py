"""Keeping the store under its cap. Only samples go, the oldest first, and never before a notice has said so."""

from blast_agent.store import database
from blast_agent.store.file import StoreFile
from blast_agent.store.schema import THINNED, THINNING_TOLD

WARNING_SHARE = 0.8
BATCH = 100
"""The rows deleted by one call, so that lowering the cap does not stall the main loop."""
_NEWEST = "SELECT seq FROM spans WHERE build = (SELECT key FROM builds ORDER BY at DESC LIMIT 1) ORDER BY at LIMIT 1"
_OLDEST = f"""
SELECT seq, build FROM samples CROSS JOIN spans USING (seq) WHERE seq >= ? AND seq < ? AND ifnull(build, 0) NOT IN (
    SELECT key FROM builds JOIN verdicts USING (id) WHERE subject = 'build'
    UNION SELECT build FROM overlaps JOIN verdicts ON id = incident WHERE subject = 'incident')
ORDER BY seq LIMIT {BATCH}
"""


def thin(file: StoreFile, max_mb: float) -> list[str]:
    """Delete some samples if the file is too large. Returns the text of any notices."""
    cap, size = round(max_mb * 1e6), database.size(file.db)
    if size > WARNING_SHARE * cap and file.counters.get(THINNING_TOLD) != cap:
        file.counters[THINNING_TOLD] = cap
        return [
            f"the records take {size / 1e6:,.1f} MB of the {max_mb:,g} that records.max_mb allows. Beyond that, the "
            "oldest builds without a verdict lose their samples, and so their maps: raise it, or save their reports"
        ]
    if size <= cap:
        file.problems.pop("cap", None)
        return []
    (spared,) = file.db.execute(_NEWEST).fetchone() or (0,)
    if oldest := file.db.execute(_OLDEST, (file.counters.get(THINNED, 0), spared)).fetchall():
        with file.db:  # Of one build at a time, so that no more go than must.
            file.db.executemany(
                "DELETE FROM samples WHERE seq = ?", ([seq] for seq, of in oldest if of == oldest[0][1])
            )
    else:
        file.report("cap", "The records are over records.max_mb, and what is left is kept for good.")
    file.counters[THINNED] = oldest[0][0] if oldest else spared
    return []
