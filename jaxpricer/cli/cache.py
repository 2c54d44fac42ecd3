"""The command's use of the compilation cache."""

from jaxpricer.cli.terminal import note
from jaxpricer.core.errors import InputError


def enable(is_off: bool) -> None:
    """A cache that cannot be used costs only time, so the command says so and goes on."""
    from jaxpricer.runtime import cache

    if is_off:
        cache.disable_cache()
        return
    try:
        cache.enable_cache()
    except InputError as error:
        cache.disable_cache()
        note(f"the compilation cache is off, because {error}")
