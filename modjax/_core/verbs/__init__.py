"""The public functions. Each has its docstring, its checks, and one call of the mathematics.

Each `small` bound is about where a hundred calls in NumPy take as long as one compilation. The
benchmark's section `small` measures them.
"""

from modjax._core import tuned as tuned  # Importing it registers the stand-ins.
