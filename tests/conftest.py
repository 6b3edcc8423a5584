from hypothesis import settings

# Property tests try the same examples on every run, and compilation must not time them out.
settings.register_profile("rbexp", derandomize=True, deadline=None, database=None)
settings.load_profile("rbexp")
