"""Fill the compile cache before the tests, so that parallel workers do not each compile the same code."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from navfilter.filters.forms import FORMS
from navfilter.filters.preparation import needed

LINEAR = {"type": "linear", "F": [[1]], "Q": [1]}
MODELS = [
    None,
    {"dynamics": {"type": "constant_velocity"}, "compare": list(FORMS)},
    {"dynamics": LINEAR, "biases": [{"name": f"b{i}", "sigma": 1} for i in range(24)]},
]


def compile_model(i):
    for routine, build in needed(MODELS[i], smooth=True):
        routine.load(build)


if __name__ == "__main__":
    print("Compiling the filters with bounds checks, unless they are cached.", flush=True)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        list(pool.map(compile_model, (0, 2, 1)))
