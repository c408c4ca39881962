"""The GPU path. Importing it loads no GPU library."""

from .backends.cuda._source import kernel_source

__all__ = ["kernel_source"]
