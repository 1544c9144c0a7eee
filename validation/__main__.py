"""``python -m validation``: every study, or those named."""

from .runs import main
from .studies import agreement, bumps, eeg, inference, roc, selection, theory, variants

STUDIES = {
    module.__name__.rpartition(".")[2]: module.run
    for module in (agreement, roc, bumps, variants, selection, inference, theory, eeg)
}

if __name__ == "__main__":
    main(STUDIES, "quick")
