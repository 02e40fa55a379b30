"""A `ris train --help` in which Lightning's forty Trainer options do not bury our own."""

import argparse

from jsonargparse import DefaultHelpFormatter

USAGE = "ris train [fit | validate | test | predict] (LOG | --env NAME) [options]"
EPILOG = (
    "With no subcommand it fits. The others apply a --ckpt_path to the run's own data, or to a "
    "new LOG. Every other option of Lightning's Trainer is --trainer.NAME too, and --print_config "
    "lists them. A log that needs more than --max-memory SIZE, or than is free, is refused."
)
# Lightning's own words for these are long, or give other defaults than ours.
REWORDED = {
    "seed_everything": "decides the episodes, the first weights and the minibatches",
    "trainer.accelerator": "cpu, gpu, mps or auto",
    "trainer.devices": "how many to train on together",
    "trainer.max_steps": "gradient steps in the fit",
    "trainer.max_epochs": "passes over the fitted steps, in place of --trainer.max_steps",
    "optimizer": "a class such as SGD or AdamW, in place of Adam; then --optimizer.lr and so on",
    "lr_scheduler": "a class such as CosineAnnealingLR, which steps once an epoch",
}


class ShortHelp(DefaultHelpFormatter):
    """Filters here, since an option with suppressed help would drop out of saved configs too."""

    def add_argument(self, action: argparse.Action) -> None:
        flag = "".join(action.option_strings[:1])
        linked = "-->" in flag
        if not linked and (action.dest in REWORDED or not flag.startswith("--trainer.")):
            super().add_argument(action)

    def _get_help_string(self, action: argparse.Action) -> str:
        text = REWORDED.get(action.dest, action.help or "")
        unset = action.default in (None, argparse.SUPPRESS) or action.default is False
        return text if unset else f"{text} (default: %(default)s)"
