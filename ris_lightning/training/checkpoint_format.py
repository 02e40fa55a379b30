"""What a checkpoint holds besides Lightning's own entries, and how older ones are read."""

from typing import Any, NamedTuple

import torch

from ris_lightning.errors import require
from ris_lightning.files import check_format
from ris_lightning.policies.clone import Wiring
from ris_lightning.policies.packing import pack_wiring, unpack_wiring
from ris_lightning.training.heads import HeadShape

FORMAT = 4
FIRST_WITH_WIRING = 2
FIRST_WITH_EPOCHS = 3  # before it, a run was one endless epoch
FIRST_WITH_TIME_UNITS = 4  # a fit that has none is still written in the one before


class SavedFit(NamedTuple):
    shape: HeadShape
    wiring: Wiring | None
    fitted_to: dict[str, Any] | None  # the data module's state
    format: int = FIRST_WITH_EPOCHS

    def write_into(self, checkpoint: dict[str, Any]) -> None:
        ours = {"format": self.format, "head": tuple(self.shape), "fitted_to": self.fitted_to}
        if self.wiring is not None:
            tensors, ours["wiring"] = pack_wiring(self.wiring)
            ours["tensors"] = {name: torch.tensor(values) for name, values in tensors.items()}
            if self.wiring.features.time_units:
                ours["format"] = FIRST_WITH_TIME_UNITS
        checkpoint["ris_lightning"] = ours

    @classmethod
    def read_from(cls, checkpoint: dict[str, Any]) -> "SavedFit":
        require("ris_lightning" in checkpoint, "The checkpoint is not one of ris_lightning's.")
        ours = checkpoint["ris_lightning"]
        check_format(ours["format"], FORMAT, "The checkpoint")
        wiring = None
        if "wiring" in ours:
            tensors = {name: values.cpu().numpy() for name, values in ours["tensors"].items()}
            wiring = unpack_wiring(tensors, ours["wiring"])
        fitted_to = ours.get("fitted_to", checkpoint.get("EpisodesDataModule"))
        return cls(HeadShape(*ours["head"]), wiring, fitted_to, ours["format"])


def divide_into_epochs(checkpoint: dict[str, Any], batches_an_epoch: int) -> None:
    """Rewrite Lightning's counts as those of a run that has just finished the same batch."""
    loop = checkpoint.get("loops", {}).get("fit_loop")
    if loop is None:
        return
    batches = loop["epoch_loop.batch_progress"]
    done = batches["total"]["processed"]
    epochs, within = divmod(done, batches_an_epoch)
    batches["total"] = dict.fromkeys(batches["total"], done)
    batches["current"] = dict.fromkeys(batches["current"], within)
    batches["is_last_batch"] = False
    begun = epochs + (within > 0)
    counts = {"ready": begun, "started": begun, "processed": epochs, "completed": epochs}
    loop["epoch_progress"] = {"total": counts, "current": dict(counts)}
    loop["epoch_loop.state_dict"] = {"_batches_that_stepped": checkpoint["global_step"]}
