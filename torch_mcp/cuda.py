"""The GPU path. Importing it loads no GPU library. It has not run on GPU hardware."""

from .backends.cuda._source import kernel_source

__all__ = ["kernel_source"]
