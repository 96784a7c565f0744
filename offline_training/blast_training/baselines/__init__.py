"""Other detectors to compare with. They see the steps that a bundle sees, and share one calibration."""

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
