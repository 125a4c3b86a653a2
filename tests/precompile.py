"""Fill the compile cache before the tests, so that parallel workers do not each compile the same code."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from navfilter import prepare
from navfilter.filters.forms import FORMS, srif
from navfilter.filters.kernels import loop, smooth, trial
from navfilter.filters.kernels.dynamics import DYNAMICS
from navfilter.filters.kernels.work import FOUR, LARGE
from navfilter.filters.native import ANY


def pieces():
    ud = FORMS["ud"]
    hot = (smooth.smooth, ud.propagate, ud.absorb, ud.covariance, DYNAMICS["linear"], DYNAMICS["constant"])
    others = [
        srif.smoother_step,
        trial.descend,
        *DYNAMICS.values(),
        *(r for form in FORMS.values() for r in form),
    ]
    plain = dict.fromkeys([loop.run, smooth.smooth, *others])
    return [(routine, ANY) for routine in plain] + [
        (routine, build) for build in (FOUR, LARGE) for routine in hot
    ]


def compile_piece(i):
    routine, build = pieces()[i]
    routine.load(build)


if __name__ == "__main__":
    print("Compiling the filters with bounds checks, unless they are cached.", flush=True)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        list(pool.map(compile_piece, range(len(pieces()))))
    prepare(smooth=True)
