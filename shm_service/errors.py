"""The two kinds of failure that users are told about in words."""


class InputError(ValueError):
    """A file, setting or array cannot be used. The message names the place, cause and remedy."""


class ServiceError(RuntimeError):
    """The input is fine, but something around it failed: a port, a server, the disk."""
