"""Baselines: other detectors to compare a bundle with. docs/comparison.md describes them.

They get the bundle's own cropping, binning and laser gate, and all set their thresholds by one procedure. Their input
is *steps*: binned frames, or means of a few, each flattened to a row of cells.
"""

from blast_training.baselines.area import AreaBand
from blast_training.baselines.base import Statistic
from blast_training.baselines.hotelling import Hotelling
from blast_training.baselines.mmd import MMD
from blast_training.baselines.monad import MonadStyle
from blast_training.baselines.patches import PatchCusum
from blast_training.baselines.unblast import UnBlast

BASELINES: dict[str, type[Statistic]] = {
    "hotelling": Hotelling,
    "mmd": MMD,
    "un-blast": UnBlast,
    "monad-style": MonadStyle,
    "area-band": AreaBand,
    "patch-cusum": PatchCusum,
}
