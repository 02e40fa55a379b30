"""Checkpoints of formats 1 and 2, whose runs were one endless epoch."""

from typing import Any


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
