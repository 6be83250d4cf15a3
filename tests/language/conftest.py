from tests.support.generic_sources import own_secrets  # noqa: F401
