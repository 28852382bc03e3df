from .graph import UnsupportedError as UnsupportedError
from .machine_code import Loaded as Loaded
from .machine_code import Module as Module
from .machine_code import RunControl as RunControl
from .machine_code import assemble as assemble
from .machine_code import target as target
from .translation import translate as translate
