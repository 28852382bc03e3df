from compiler import *  # noqa: F403
