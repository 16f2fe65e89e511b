"""Run scikit-learn's own installed ridge and logistic tests on our estimators.

`python -m tests.borrowed` prints the counts, and each test function that failed with its causes.
Only the tests that made one of our estimators count.
"""

import collections
import sys
import warnings

import pytest

from torch_aihs import sklearn as ours

MODULES = [f"sklearn.linear_model.tests.test_{name}" for name in ("ridge", "logistic")]


class Substitution:
    def __init__(self):
        self.counts, self.causes = (
            collections.Counter(),
            collections.defaultdict(collections.Counter),
        )
        self.is_ours = False

    def pytest_sessionstart(self):
        import sklearn.linear_model as theirs

        for name in ours.__all__:
            for module in (theirs, theirs._ridge, theirs._logistic):
                if hasattr(module, original := name.removeprefix("AoptIHS")):
                    setattr(module, original, getattr(ours, name))
        fit = ours.base.LinearEstimator._replace_state

        def watched(*arguments, **options):
            self.is_ours = True
            return fit(*arguments, **options)

        ours.base.LinearEstimator._replace_state = watched

    def pytest_collection_modifyitems(self, items):
        items[:] = [it for it in items if "array_api" not in it.name]

    def pytest_runtest_setup(self):
        self.is_ours = False

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item, call):
        report = yield
        if call.when == "call" and not report.skipped and (self.is_ours or report.failed):
            is_sparse = any(it in item.name for it in ("csr_", "csc_", "coo_", "lil_", "dok_"))
            module = item.module.__name__.rpartition("_")[2]
            self.counts[module, "sparse" if is_sparse else "dense", report.outcome] += 1
            if report.failed:
                cause = " ".join(call.excinfo.exconly().split())[:130]
                self.causes[item.originalname][cause] += 1
        return report


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = Substitution()
    pytest.main(
        [
            "-q",
            "--tb=no",
            "-rN",
            "-c",
            "/dev/null",
            "-p",
            "no:cacheprovider",
            "--pyargs",
            *MODULES,
            *sys.argv[1:],
        ],
        [found],
    )
    for name, causes in found.causes.items():
        print(name, causes.total(), *(f"\n    {n} {it}" for it, n in causes.most_common(2)))
    for kind, count in sorted(found.counts.items()):
        print(*kind, count)
