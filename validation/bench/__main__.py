"""``python -m validation.bench``: every benchmark, or those named. Timings are never resumed."""

from ..runs import main
from . import fudge, joint, large, overheads

BENCHMARKS = {
    "fudge": fudge.against_fista,
    "references": fudge.against_references,
    "ggl": joint.against_gglasso,
    "jfgl": joint.against_paper,
    "large": large.large_problems,
    "scaling": large.scaling,
    "overheads": overheads.run,
}

if __name__ == "__main__":
    main(BENCHMARKS, "full")
