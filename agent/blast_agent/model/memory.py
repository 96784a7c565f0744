"""Open faults as plain data, so that a restart does not take one for the normal picture."""

from typing import Any

import numpy as np

from blast_agent.model.features import COUNT
from blast_agent.model.filter import Expectation
from blast_agent.model.incident import Incident

_PLAIN = ("onset", "score", "cause", "region", "deviation")
_ARRAYS = ("shift", "first_shift", "other_axis")


def describe(incident: Incident) -> dict[str, Any]:
    """What JSON can hold of an incident."""
    return {
        **{name: getattr(incident, name) for name in _PLAIN},
        **{name: getattr(incident, name).tolist() for name in _ARRAYS},
        "axis": None if incident.axis is None else (incident.axis / incident.size).tolist(),
        "before": {name: [part.tolist() for part in each] for name, each in incident.before.items()},
        "places": [[np.flatnonzero(cells).tolist(), weights.tolist()] for cells, weights in incident.places],
    }


def rebuild(told: dict[str, Any], key: int, picture: np.ndarray, due: int) -> Incident:
    """The incident that `describe` told of. It is raised anew only if the next steps still show it."""
    incident = Incident(
        key=key, first=0, began=0, changed=0, picture=picture, due=due, **{name: told[name] for name in _PLAIN}
    )
    for name in _ARRAYS:
        setattr(incident, name, np.array(told[name], float).reshape(COUNT))
    incident.axis = None if told["axis"] is None else np.array(told["axis"], float).reshape(COUNT)
    incident.before = {name: Expectation(*map(np.array, each)) for name, each in told["before"].items()}
    incident.places = [(np.isin(np.arange(len(picture)), cells), np.array(each)) for cells, each in told["places"]]
    return incident
