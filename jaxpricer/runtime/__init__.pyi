from . import sources as sources
from .atomic import atomic_path as atomic_path
from .atomic import write_text as write_text
from .compiling import Kernel as Kernel
from .compiling import Work as Work
from .compiling import beside_compilation as beside_compilation
from .compiling import kernel as kernel
from .traces import kernel_result as kernel_result
