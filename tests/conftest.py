import collections
import gc

import pytest
from hypothesis import settings

# Property tests try the same examples on every run, and compilation must not time them out.
settings.register_profile("rbexp", derandomize=True, deadline=None, database=None)
settings.load_profile("rbexp")

# JAX's traces leave millions of objects, and the usual collections would walk them all the time.
gc.set_threshold(100_000, 50, 100)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of the cases of a `mostly_slow` test, every fifth is quick."""
    seen = collections.Counter()
    for item in items:
        if item.get_closest_marker("mostly_slow"):
            if seen[item.function] % 5:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1
